import pytest
import torch
from torch.testing import assert_close

from tests.problems.cases import point
from torchnids import problems


def squares(x, a, y):
    return 0.5 * (a @ x - y).square().sum()


@pytest.fixture
def data():
    torch.manual_seed(0)
    return torch.randn(4, 30, 8).double(), torch.randn(4, 30).double()


@pytest.mark.parametrize("form", ["vmap", "functions", "unequal"])
def test_autograd_agrees_with_the_built_in_loss(data, form):
    if form == "unequal":
        data = tuple([rows[: 3 + 5 * i] for i, rows in enumerate(entry)] for entry in data)
    problem = problems.Function([squares] * 4 if form == "functions" else squares, 8, data)
    built_in = problems.LeastSquares(*data)
    x = point(problem)
    with torch.no_grad():
        assert_close(problem.gradient(x), built_in.gradient(x))
    assert_close(problem.loss(x), built_in.loss(x))
    ratio = problem.lipschitz() / built_in.lipschitz()
    assert ((ratio >= 1) & (ratio < 1.1)).all()


def test_given_constants_are_kept():
    problem = problems.Function(lambda x: x @ x, 3, n_agents=2, lipschitz=[2, 3], strong_convexity=2)
    assert problem.lipschitz().tolist() == [2, 3] and problem.strong_convexity().tolist() == [2, 2]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x * x, "one number"),
        (lambda x: x.sum() if x[0] > 0 else -x.sum(), r"pass \[function\] \* 2"),
        (lambda x: x.detach().sum(), "no gradient"),
        (lambda x: x.abs().sqrt().sum(), "pass lipschitz="),
    ],
)
def test_unusable_functions_are_explained(function, message):
    with pytest.raises(ValueError, match=message):
        problems.Function(function, 3, n_agents=2).lipschitz()


def test_bad_data_is_named(data):
    a, y = data
    with pytest.raises(ValueError, match="one number of agents"):
        problems.Function(squares, 8, (a, y[:3]))
    y[2, 5] = torch.nan
    with pytest.raises(ValueError, match=r"data\[1\] of agent 2 holds NaN"):
        problems.Function(squares, 8, (a, y))
