"""Masked totals against `math.fsum`, and what the words on the wire give away."""

import math

import numpy as np
import pytest

from tests.secure.members import Members
from torchnids.federation.secure.digits import BASE, BITS
from torchnids.federation.secure.exact_sum import ExactSum
from torchnids.federation.secure.scaled_sum import ScaledSum

SITES = 5
pytestmark = pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype("float64")], ids=str)


def exact(dtype):
    return Members(SITES, lambda: ExactSum(dtype))


def series(dtype):
    return Members(SITES, lambda: ScaledSum(dtype, SITES))


def normal(seed, length, dtype, scale=1.0):
    return (np.random.default_rng(seed).normal(size=(SITES, length)) * scale).astype(dtype)


def true_total(shares):
    return np.array([math.fsum(column) for column in shares.T.tolist()])


def assert_as_good_as_floats(total, shares):
    """Each number by itself, against the rounding of the largest shares that it has had."""
    bound = np.finfo(total.dtype).eps * np.abs(shares).sum(-2).reshape(-1, len(total)).max(0)
    assert (np.abs(total - true_total(shares.reshape(-1, SITES, len(total))[-1])) <= 2 * bound).all()


@pytest.mark.parametrize("length", [0, 40, 3000])
def test_an_exact_sum_is_right_in_each_number_over_the_whole_range_of_its_type(dtype, length):
    limits = np.finfo(dtype)
    scale = 2.0 ** np.linspace(limits.minexp - limits.nmant, limits.maxexp - 5, length)
    shares = normal(0, length, dtype, scale)
    shares[1, ::3], shares[2, ::3] = -shares[0, ::3], shares[2, ::3] * 1e-30  # Large ones cancel.
    shares[3:, ::3], shares[:, 1::7] = 0, 0
    np.testing.assert_allclose(exact(dtype).total(shares), true_total(shares).astype(dtype), rtol=limits.eps)


def test_an_exact_sum_takes_one_round_if_it_is_short_or_like_an_earlier_one(dtype):
    members = exact(dtype)
    for length, scale, rounds in [(5000, 1, 2), (5000, 1, 1), (20, 1e30, 1), (4000, 1e-30, 2), (99, 1e-9, 1)]:
        members.rounds.clear()
        shares = normal(0, length, dtype, scale)
        assert_as_good_as_floats(members.total(shares), shares)
        assert len(members.rounds) == rounds


@pytest.mark.parametrize(("kind", "length"), [(exact, 30), (exact, 1000), (series, 33_000)])
def test_nan_and_infinities_reach_everybody_and_harm_no_other_number(dtype, kind, length):
    members, shares = kind(dtype), normal(0, length, dtype)
    members.total(shares)
    broken = shares.copy()
    broken[0, :4], broken[3, 2:5] = [np.nan, np.inf, np.inf, -np.inf], [-np.inf, -np.inf, np.nan]
    broken[:, 5] = np.finfo(dtype).max if kind is exact else 0
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(members.total(broken), broken.sum(0), atol=20 * np.finfo(dtype).eps)
    broken[1, :-3] = np.nan
    total = members.total(broken)
    assert np.isnan(total[:-3]).all()
    assert_as_good_as_floats(total[-3:], broken[:, -3:])
    assert_as_good_as_floats(members.total(shares)[:50], shares[:, :50])


def test_a_series_takes_one_round_and_twice_the_bytes_for_numbers_from_1e_minus_12_to_1e12(dtype):
    members, scale, steps = series(dtype), 10.0 ** np.linspace(-12, 12, 2000), []
    for step in range(12):
        members.rounds.clear()
        steps.append(shares := normal(step, 2000, dtype, scale))
        shares[:, 1000:1003] = [1, 0, 3969]  # Counts travel beside the gradient.
        total = members.total(shares)
        assert_as_good_as_floats(total, np.array(steps))
        assert total[1000:1003].tolist() == [SITES, 0, SITES * 3969]
        assert not step or [words[0].nbytes for words in members.rounds] == [2 * shares[0].nbytes + 16]


@pytest.mark.parametrize("jump", [1e24, 1e-24, 1e6, 1e-6])
def test_a_series_clips_nothing_and_drops_nothing_when_its_numbers_jump(dtype, jump):
    members = series(dtype)
    for step, scale in enumerate([1, 1, jump, jump, 1]):
        shares = normal(step, 1500, dtype, scale)
        np.testing.assert_allclose(
            members.total(shares), true_total(shares), rtol=0, atol=scale * 30 * np.finfo(dtype).eps ** 0.8
        )


@pytest.mark.parametrize("scale", [1e-24, 1, 1e24])
def test_numbers_that_have_always_been_zero_arrive_at_any_size(dtype, scale):
    members, shares = series(dtype), normal(0, 1500, dtype)
    shares[:, :100] = 0
    assert not members.total(shares)[:100].any() and not members.total(shares)[:100].any()
    shares[2, :100] = normal(1, 100, dtype, scale)[0]
    atol = scale * np.finfo(dtype).eps
    np.testing.assert_allclose(members.total(shares)[:100], shares[2, :100], rtol=0, atol=atol)


def test_the_total_of_a_round_that_one_share_does_not_fit_is_noise(dtype):
    """Or it would be the total of the other sites, and the next round would give that share away."""
    for members in (exact(dtype), series(dtype)):
        shares = np.zeros((SITES, 2000), dtype)
        members.total(shares + 1)
        members.rounds.clear()
        shares[0] = 1e30
        members.total(shares)
        assert np.sum(members.rounds[0], axis=0)[-2000:].all() and len(members.rounds) > 1


def test_each_sites_digits_are_uniform_and_never_masked_alike_twice(dtype):
    members, shares = exact(dtype), np.ones((SITES, 50), dtype)
    for _ in range(10):
        members.total(shares)
    width = {4: 6, 8: 41}[dtype.itemsize]
    digits = np.array([[words[-50 * width : -50] for words in sent] for sent in members.rounds])
    assert len(np.unique(digits)) == digits.size and np.abs(digits).max() <= BASE // 2
    for some_sites in (digits[:, 0], digits[:, :2].sum(1), digits[:, 1:].sum(1)):
        ones = (some_sites.ravel()[:, None] >> np.arange(BITS) & 1).mean(0)
        assert np.abs(ones - 0.5).max() < 7 * 0.5 / math.sqrt(some_sites.size)
