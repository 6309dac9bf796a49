"""x = prox(z, t) exactly when (z − x)/t is a subgradient of r at x. Each test spells that out for one r."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchnids import prox

TOL = 1e-10


@st.composite
def cases(draw, columns=None):
    """Three agents' rows, often with ties, their steps, and a weight."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    z = rng.normal(size=(3, draw(st.integers(1, 30) if columns is None else columns))) * draw(
        st.sampled_from([0.01, 1, 10])
    )
    z = z.round() if draw(st.booleans()) else z
    return torch.tensor(z), torch.tensor(rng.uniform(0.05, 2, (3, 1))), float(10 ** rng.uniform(-2, 1))


def solved(operator, z, step):
    x = operator(z, step)
    return x, (z - x) / step


def assert_subgradient_of_norm(x, q, weight, norm, dual_norm):
    assert (dual_norm <= weight + TOL).all()
    torch.testing.assert_close((x * q).sum(1), weight * norm, rtol=TOL, atol=TOL)


@given(cases())
def test_l1_squared_l2_and_elastic_net(case):
    z, step, w = case
    for operator, l1, l2 in [
        (prox.L1(w), w, 0),
        (prox.SquaredL2(w), 0, w),
        (prox.ElasticNet(w, 0.7), w, 0.7),
    ]:
        x, q = solved(operator, z, step)
        q -= l2 * x
        assert_subgradient_of_norm(x, q, l1, x.abs().sum(1), q.abs().amax(1))


@given(cases())
def test_box_and_non_negative(case):
    z, step, w = case
    for operator, lower, upper in [(prox.Box(-w, 2 * w), -w, 2 * w), (prox.NonNegative(), 0, np.inf)]:
        x, q = solved(operator, z, step)
        assert ((lower <= x) & (x <= upper) & ((q <= 0) | (x == upper)) & ((q >= 0) | (x == lower))).all()


@given(cases(st.just(12)))
def test_group_lasso(case):
    z, step, w = case
    x, q = (rows.reshape(-1, 4) for rows in solved(prox.GroupLasso(w, 4), z, step))
    assert_subgradient_of_norm(x, q, w, x.norm(dim=1), q.norm(dim=1))


@given(cases(st.integers(1, 300)))
def test_total_variation(case):
    z, step, w = case
    x, q = solved(prox.TotalVariation(w), z, step)
    assert q.sum(1).abs().max() < TOL
    assert_subgradient_of_norm(x, q, w, x.diff(dim=1).abs().sum(1), q.cumsum(1).abs().amax(1))


@given(cases(st.just(12)))
def test_nuclear(case):
    z, step, w = case
    x, q = solved(prox.Nuclear(w, (3, 4)), z, step)
    norm = torch.linalg.matrix_norm
    assert_subgradient_of_norm(x, q, w, norm(x.view(3, 3, 4), "nuc"), norm(q.view(3, 3, 4), 2))


@given(cases())
def test_balls_and_simplex(case):
    """x is in the set, and no point of the set has a larger product with z − x."""
    z, step, radius = case
    for operator, size, support in [
        (prox.L2Ball(radius), lambda x: x.norm(dim=1), lambda q: q.norm(dim=1)),
        (prox.L1Ball(radius), lambda x: x.abs().sum(1), lambda q: q.abs().amax(1)),
        (prox.Simplex(radius), lambda x: x.abs().sum(1) + (x.sum(1) - radius).abs(), lambda q: q.amax(1)),
    ]:
        x, q = solved(operator, z, step)
        assert (size(x) <= radius + TOL).all()
        torch.testing.assert_close((x * q).sum(1), radius * support(q), rtol=TOL, atol=TOL)


W = np.array([0.0, 0.3, 2.0, 0.1, 0.7, 0.0])
PAIRS = [[0, 4], [1, 5]]


def groups(x, weights=(0.6, 0.6)):
    return sum(w * cp.norm(x[g]) for w, g in zip(weights, PAIRS, strict=True))


@pytest.mark.parametrize(
    ("operator", "penalty", "constraints"),
    [
        (prox.ElasticNet(W, W[::-1].copy()), lambda x: W @ cp.abs(x) + W[::-1] @ x**2 / 2, None),
        (prox.L1(0.3) + prox.NonNegative(), lambda x: 0.3 * cp.norm1(x), lambda x: [x >= 0]),
        (prox.L1(0.3) + prox.Box(W - 1, W), lambda x: 0.3 * cp.norm1(x), lambda x: [x >= W - 1, x <= W]),
        (
            prox.TotalVariation(W[1:] * (W[1:] != 0.1)),
            lambda x: W[1:] * (W[1:] != 0.1) @ cp.abs(cp.diff(x)),
            None,
        ),
        (prox.L1(0.3) + prox.TotalVariation(0.4), lambda x: 0.3 * cp.norm1(x) + 0.4 * cp.tv(x), None),
        (
            prox.TotalVariation(0.4) + prox.ElasticNet(0.1, 2) + prox.Box(-0.1, 0.3),
            lambda x: 0.4 * cp.tv(x) + 0.1 * cp.norm1(x) + cp.sum_squares(x),
            lambda x: [x >= -0.1, x <= 0.3],
        ),
        (prox.GroupLasso([0.2, 3], PAIRS), lambda x: groups(x, (0.2, 3)), None),
        (prox.GroupLasso(0.6, [3, 8, -1, -1, 3, 8]), groups, None),
        (
            prox.GroupLasso(0.6, PAIRS) + prox.ElasticNet(W, 2) + prox.NonNegative(),
            lambda x: groups(x) + W @ cp.abs(x) + cp.sum_squares(x),
            lambda x: [x >= 0],
        ),
        (prox.Simplex() + prox.SquaredL2(2), cp.sum_squares, lambda x: [x >= 0, cp.sum(x) == 1]),
        (
            prox.Nuclear(0.5, (2, 3)) + prox.SquaredL2(2),
            lambda x: 0.5 * cp.normNuc(cp.reshape(x, (2, 3), "C")) + cp.sum_squares(x),
            None,
        ),
    ],
    ids=lambda value: repr(value) if isinstance(value, prox.Prox) else "",
)
def test_sums_and_weights_by_coordinate_against_cvxpy(operator, penalty, constraints):
    z, steps = 2 * np.random.default_rng(0).normal(size=(3, 6)), np.array([[0.2], [1.0], [2.5]])
    ours = operator(torch.tensor(z), torch.tensor(steps))
    for i in range(3):
        x = cp.Variable(6)
        cost = steps[i, 0] * penalty(x) + cp.sum_squares(x - z[i]) / 2
        best = cp.Problem(cp.Minimize(cost), constraints(x) if constraints else []).solve(cp.CLARABEL)
        np.testing.assert_allclose(ours[i], x.value, atol=2e-4)
        x.value = ours[i].numpy()
        assert cost.value <= best + 1e-7
        assert float(operator.value(ours)[i]) == pytest.approx(penalty(x).value, abs=1e-12)
