import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.problems.cases import LOSSES, STORAGE, hessian_eigenvalues, plain_loss, point, shards
from torchnids import problems, prox
from torchnids.problems.linear import LinearModel


@pytest.mark.parametrize("counts", [(9, 9, 9), (1, 0, 4000, 7, 30)], ids=["equal", "unequal"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("kind", LOSSES)
def test_loss_gradient_and_constants_match_the_plain_formula(kind, storage, intercept, counts):
    features, targets = shards(kind, counts)
    center, scale = np.linspace(-1, 1, 6), np.linspace(0.5, 2, 6)
    l2, weight = np.linspace(0.1, 1, len(counts)), np.linspace(2, 0.5, len(counts))
    stored = [STORAGE[storage](a) for a in features]
    problem = kind(stored, targets, l2=l2, intercept=intercept, weight=weight, center=center, scale=scale)
    x = point(problem)
    traced = x.clone().requires_grad_()
    expected = torch.stack(
        [
            plain_loss(kind, (a - center) / scale, y, traced[i], l2[i], weight[i], intercept)
            for i, (a, y) in enumerate(zip(features, targets, strict=True))
        ]
    )
    assert_close(problem.loss(x), expected.detach(), rtol=1e-12, atol=1e-12)
    gradient = problem.gradient(x)
    assert gradient.is_contiguous()
    assert_close(gradient, torch.autograd.grad(expected.sum(), traced)[0], rtol=1e-10, atol=1e-10)
    assert torch.equal(x, traced)

    values = hessian_eigenvalues(problem, 0 * x)
    assert (values[:, -1] <= problem.lipschitz() * (1 + 1e-7)).all()
    assert (values[:, 0] >= problem.strong_convexity() - 1e-7 * problem.lipschitz()).all()


@pytest.mark.parametrize("kind", LOSSES)
def test_lipschitz_is_attained(kind):
    features, targets = shards(kind, (9, 30))
    problem = kind(features, [0 * y for y in targets], l2=0.3)
    assert_close(problem.lipschitz(), hessian_eigenvalues(problem, 0 * point(problem))[:, -1])


@pytest.mark.parametrize("storage", ["numpy", "scipy"])
def test_least_squares_constants_are_the_extreme_singular_values(storage):
    features, targets = shards(problems.LeastSquares, (40, 3, 0))
    problem = problems.LeastSquares([STORAGE[storage](a) for a in features], targets)
    tall, wide = (np.linalg.svd(a, compute_uv=False) ** 2 for a in features[:2])
    np.testing.assert_allclose(problem.lipschitz(), [tall[0], wide[0], 0], rtol=1e-12)
    np.testing.assert_allclose(problem.strong_convexity(), [tall[-1], 0, 0], rtol=1e-10)


def test_ridge_with_an_intercept_is_strongly_convex_on_one_row():
    problem = problems.LeastSquares(*shards(problems.LeastSquares, (1, 2)), l2=0.3, intercept=True)
    truth = hessian_eigenvalues(problem, point(problem))[:, 0]
    assert ((0.3 * truth < problem.strong_convexity()) & (problem.strong_convexity() < truth)).all()


@pytest.mark.parametrize("storage", ["numpy", "scipy"])
def test_iterative_lipschitz_of_a_large_shard_is_just_above_the_truth(storage, monkeypatch):
    monkeypatch.setattr("torchnids.problems.dense_rows._EXACT_UP_TO", 300)
    (a,), y = shards(problems.LeastSquares, (900,), width=400)
    problem = problems.LeastSquares([STORAGE[storage](a)], y, center=a.mean(0))
    assert 1 <= problem.lipschitz().item() / np.linalg.norm(a - a.mean(0), 2) ** 2 < 1 + 1e-5


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("k", "p"), [(4, 1), (8, 3), (13, 17), (40, 50)])
def test_gram_kernel_matches_the_torch_path(k, p, dtype):
    torch.manual_seed(0)
    problem = problems.LeastSquares(torch.randn(k, 60, p, dtype=dtype), torch.randn(k, 60), l2=0.5)
    x = point(problem).T.contiguous().T
    assert type(problem._by_gram).__name__ == "PackedGrams"
    expected = LinearModel.gradient(problem, x)
    assert (problem.gradient(x) - expected).norm() < 10 * torch.finfo(dtype).eps * expected.norm()
    assert problem.gradient(x).data_ptr() != x.data_ptr()


def test_one_huge_shard_does_not_pad_the_others():
    counts = [20_000] + [2] * 300 + [0] * 5 + [37]
    problem = problems.Logistic(*shards(problems.Logistic, counts))
    assert problem._rows.stored < 2 * sum(counts) * 6


def test_wide_sparse_features_stay_sparse_when_centred():
    rng = np.random.default_rng(0)
    rows, width = 400, 200_000
    entries = (rng.normal(size=8000), (rng.integers(rows, size=8000), rng.integers(width, size=8000)))
    a = scipy.sparse.csr_array(entries, shape=(rows, width))
    tracemalloc.start()
    problem = problems.LeastSquares([a, a], np.ones((2, rows)), center=a.mean(0), intercept=True)
    gradient = problem.gradient(torch.zeros(2, width + 1).double())
    assert problem.lipschitz()[0] == pytest.approx(rows, rel=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * width * 8 / 10
    assert gradient[0, -1] == -rows and gradient[0, :-1].abs().max() < 1e-12


def test_a_sparse_column_with_a_huge_mean_keeps_its_digits():
    features, targets = shards(problems.Huber, (50, 50))
    for a in features:
        a[:, 0] += 1e12
    center = np.concatenate(features).mean(0)
    dense = problems.Huber(features, targets, center=center)
    sparse = problems.Huber([scipy.sparse.coo_matrix(a) for a in features], targets, center=center)
    assert_close(sparse.gradient(point(dense)), dense.gradient(point(dense)), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("storage", ["numpy", "scipy"])
@pytest.mark.parametrize("kind", LOSSES)
def test_a_process_with_no_rows_at_all(kind, storage):
    problem = kind([STORAGE[storage](np.zeros((0, 3)))] * 2, [[], []], intercept=True, center=np.ones(3))
    x = point(problem)
    assert not problem.gradient(x).any() and not problem.loss(x).any() and not problem.lipschitz().any()


@pytest.mark.parametrize("counts", [(9, 9), (1, 4000, 7)])
@pytest.mark.parametrize("storage", ["numpy", "scipy"])
@pytest.mark.parametrize("kind", LOSSES)
def test_a_gradient_stays_on_its_device_and_reads_no_value(kind, storage, counts):
    features, targets = shards(kind, counts)
    options = {"intercept": True, "center": np.ones(6), "dtype": torch.float32, "device": "meta"}
    problem = kind([STORAGE[storage](a) for a in features], targets, prox.L1(0.1), 0.1, **options)
    x = torch.empty(len(counts), problem.dim, device="meta")
    for result in (problem.gradient(x), problem.loss(x), problem.prox(x, 0.1)):
        assert result.is_meta and result.dtype == torch.float32


def test_the_sparse_path_for_accelerators_matches_scipy():
    features, targets = shards(problems.Multinomial, (20, 0, 5))
    problem = problems.Multinomial([scipy.sparse.csr_array(a) for a in features], targets, center=np.ones(6))
    expected = problem.gradient(point(problem))
    problem._rows._entries = problem._rows._triples(torch.device("cpu"))
    assert_close(problem.gradient(point(problem)), expected)


@pytest.mark.parametrize("kind", [problems.Logistic, problems.Multinomial])
@pytest.mark.parametrize("regulariser", [prox.L1(0.4), prox.Box(-0.1, 0.2), [prox.L1(0.1), prox.L1(0.9)]])
def test_the_prox_spares_intercepts_and_its_elementwise_form_agrees(kind, regulariser):
    problem = kind(*shards(kind, (20, 20)), regulariser, intercept=True)
    z, step = point(problem), torch.tensor([[0.5], [2.0]]).double()
    x = problem.prox(z, step)
    assert torch.equal(x[:, 6::7], z[:, 6::7]) and not torch.equal(x, z)
    l1, l2, lower, upper = (torch.as_tensor(t, dtype=z.dtype) for t in problem.prox.elementwise())
    assert_close(x, (z.sign() * (z.abs() - step * l1).relu() / (1 + step * l2)).clamp(lower, upper))


def test_minimiser_inverts_the_gradient_or_says_why_not():
    problem = problems.LeastSquares(*shards(problems.LeastSquares, (30, 2)), l2=0.1, intercept=True)
    assert_close(problem.minimiser(problem.gradient(point(problem))), point(problem))
    flat = problems.LeastSquares(*shards(problems.LeastSquares, (30, 2)))
    with pytest.raises(ValueError, match="agent 1's loss is not strongly convex"):
        flat.minimiser(point(flat))
    with pytest.raises(ValueError, match="Huber has no closed-form"):
        problems.Huber(*shards(problems.Huber, (30, 2))).minimiser(point(flat))


def test_both_spellings_of_binary_labels_agree_and_extreme_scores_stay_finite():
    features, labels = shards(problems.Logistic, (8, 8))
    a, b = problems.Logistic(features, labels), problems.Logistic(features, [2 * y - 1 for y in labels])
    x = 1e6 * point(a)
    assert torch.equal(a.gradient(x), b.gradient(x)) and a.loss(x).isfinite().all()


A, Y = np.ones((3, 2)), np.ones(3)
HOLE = np.array([[1, 1], [1, 1], [1, np.nan]])


@pytest.mark.parametrize(
    ("kind", "features", "targets", "options", "message"),
    [
        ("Huber", [A, HOLE], [Y, Y], {}, "feature 1 of agent 1, row 2 is nan"),
        ("Huber", [A, A[:0], STORAGE["scipy"](HOLE)], [Y, [], Y], {}, "feature 1 of agent 2, row 2 is nan"),
        ("Huber", [A, A], [Y, [0, np.inf, 0]], {}, "target of agent 1, row 1 is inf"),
        ("Huber", [A, A.T], [Y, Y], {}, "agent 1 has 3 features but agent 0 has 2"),
        ("Huber", [A, A], [Y, Y[:2]], {}, "agent 1 has 3 rows"),
        ("Huber", [A, A], [Y], {}, "features for 2 agents but targets for 1"),
        ("Huber", A, Y, {}, r"for one agent pass \[features\]"),
        ("Huber", [], [], {}, "at least one agent"),
        ("Huber", [A], [Y], {"delta": 0}, "delta must be"),
        ("Huber", [A, A], [Y, Y], {"l2": [0, -1]}, "l2 .* -1.0 for agent 1"),
        ("Huber", [A, A], [Y, Y], {"weight": [1, 1, 1]}, "one for each of 2 agents"),
        ("Huber", [A], [Y], {"scale": [1, 0]}, "scale must be positive.* feature 1"),
        ("Huber", [A], [Y], {"center": [1]}, "each of 2 features"),
        ("Huber", [A], [Y], {"dtype": torch.float16}, "dtype must be"),
        ("Logistic", [A, A], [Y, [0, 1, 2]], {}, "agent 1, row 2 is 2.*Multinomial"),
        ("Logistic", [A, A], [-Y, [1, 0, 1]], {}, "agent 1, row 1 is 0: other rows have -1"),
        ("Logistic", [A], [["a", "b", "a"]], {}, "targets of agent 0 must be real numbers"),
        ("Multinomial", [A], [[0, 1, 3]], {"classes": 3}, "agent 0, row 2 is 3"),
        ("Multinomial", [A], [[0, 0.5, 1]], {}, "class indices"),
        ("Multinomial", [A], [[0, 1, 10**12]], {}, "must be below"),
    ],
)
def test_bad_input_is_named(kind, features, targets, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(problems, kind)(features, targets, **options)


def test_a_block_of_the_wrong_shape_is_refused():
    problem = problems.LeastSquares(np.ones((4, 5, 3)), np.ones((4, 5)))
    with pytest.raises(ValueError, match=r"shape \(4, 3\)"):
        problem.gradient(torch.zeros(5, 3).double())
