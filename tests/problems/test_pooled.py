import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

from tests.problems.cases import error, shards
from torchnids import problems, prox


@pytest.mark.parametrize("method", ["fista", "proximal-gradient"])
def test_raw_features_of_very_different_scales(method):
    a, y = load_breast_cancer(return_X_y=True)
    problem = problems.LeastSquares(np.array_split(a, 5), np.array_split(y, 5), intercept=True)
    expected = np.linalg.lstsq(np.c_[a, np.ones(len(a))], y, rcond=None)[0]
    assert error(problems.pooled_solution(problem, method), expected) < 1e-9


@pytest.mark.parametrize("method", ["fista", "proximal-gradient"])
@pytest.mark.parametrize("mixed", [False, True])
def test_agents_with_different_regularisers(method, mixed):
    features, targets = shards(problems.LeastSquares, (20, 30, 10))
    proxes = [prox.L1(2.0), prox.L2Ball(0.5) if mixed else prox.NonNegative(), None]
    x = cp.Variable(6)
    objective = 0.5 * cp.sum_squares(np.concatenate(features) @ x - np.concatenate(targets)) + 2 * cp.norm1(x)
    constraint = cp.norm(x) <= 0.5 if mixed else x >= 0
    cp.Problem(cp.Minimize(objective), [constraint]).solve(cp.SCS, eps=1e-11)
    assert (
        error(problems.pooled_solution(problems.LeastSquares(features, targets, proxes), method), x.value)
        < 1e-8
    )


def test_a_solution_at_zero_is_reached():
    a, y = np.ones((2, 1, 1)), np.array([[1.0], [-1.0]])
    assert problems.pooled_solution(problems.LeastSquares(a, y)).abs().max() < 1e-15
    lasso = problems.LeastSquares(*shards(problems.LeastSquares, (9, 9)), prox.L1(1e3))
    assert not problems.pooled_solution(lasso).any()


def test_it_raises_rather_than_return_a_poor_answer():
    with pytest.raises(RuntimeError, match="no pooled solution after 2 iterations"):
        problems.pooled_solution(problems.Logistic(*shards(problems.Logistic, (30, 30))), max_iter=2)
    separable = problems.Logistic([[[1.0]], [[-1.0]]], [[1], [0]])
    with pytest.raises(RuntimeError, match="separable"):
        problems.pooled_solution(separable, max_iter=3000)
    apart = problems.Huber(*shards(problems.Huber, (9, 9)), [prox.Box(0, 1), prox.Box(2, 3)])
    with pytest.raises(ValueError, match="no point in common"):
        problems.pooled_solution(apart)
