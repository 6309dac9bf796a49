"""What every prox promises about shapes, dtypes, devices and agents."""

import math

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchnids import prox
from torchnids.prox.batch import Mixed, per_agent

MAKERS = {
    "l1": prox.L1,
    "l1-by-column": lambda w: prox.L1(w * torch.arange(4)),
    "l1-flat": lambda w: prox.L1(w * torch.arange(12)),
    "squared": prox.SquaredL2,
    "elastic": lambda w: prox.ElasticNet(w, 2 * w),
    "box": lambda w: prox.Box(-w * torch.ones(3, 4), w),
    "non-negative-lasso": lambda w: prox.L1(w) + prox.NonNegative(),
    "groups": lambda w: prox.GroupLasso(w, dim=1),
    "weighted-groups": lambda w: prox.GroupLasso([w, 1], 6),
    "variation": prox.TotalVariation,
    "fused": lambda w: prox.L1(w) + prox.TotalVariation(w / 2),
    "sparse-groups": lambda w: prox.ElasticNet(w, w) + prox.GroupLasso(w, 3),
    "nuclear": prox.Nuclear,
    "l2-ball": prox.L2Ball,
    "l1-ball": prox.L1Ball,
    "simplex": prox.Simplex,
}
every_kind = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def block(k=3):
    generator = torch.Generator().manual_seed(k)
    return torch.randn(k, 3, 4, generator=generator).double(), torch.rand(
        k, 1, 1, generator=generator
    ).double()


def assert_as_one_by_one(specs):
    (z, step), batched = block(len(specs)), per_agent(specs, len(specs))
    before, x = z.clone(), batched(z, step)
    assert torch.equal(z, before) and x.data_ptr() != z.data_ptr()
    for i, spec in enumerate(specs):
        own = per_agent(spec, 1) or prox.L1(0)
        torch.testing.assert_close(x[i], own(z[i, None], float(step[i]))[0], rtol=0, atol=1e-13)
        torch.testing.assert_close(batched.value(x)[i], own.value(x[i, None])[0], equal_nan=True)
    return batched


@every_kind
def test_a_list_of_one_kind_becomes_one_prox(make):
    assert not isinstance(assert_as_one_by_one([make(0.1), make(0.5), make(2.0)]), Mixed)


def test_a_list_of_any_kinds():
    specs = [make(w) for w in (0.2, 0.6) for name, make in MAKERS.items() if name != "l1-flat"]
    assert not assert_as_one_by_one([*specs, None, lambda z, t: z / (1 + t)]).separable
    assert assert_as_one_by_one([prox.L1(1), None, prox.Box(0, 1)]).elementwise() is not None
    assert per_agent([None, None], 2) is None


@every_kind
@pytest.mark.parametrize(
    ("dtype", "tol"), [(torch.float32, 1e-5), (torch.float16, 0.01), (torch.bfloat16, 0.05)]
)
def test_dtype_is_followed_and_rounding_is_no_violation(make, dtype, tol):
    (z, step), operator = block(), make(0.3)
    x = operator(z.to(dtype), step.float())
    assert x.dtype == operator.value(x).dtype == dtype and operator.value(x).isfinite().all()
    torch.testing.assert_close(x.double(), operator(z, step), rtol=0, atol=tol)


@every_kind
def test_device_is_followed_with_no_value_read(make):
    operator = per_agent([make(0.1), make(0.2), None], 3)
    x = operator(torch.empty(3, 3, 4, device="meta"), torch.empty(3, 1, 1, device="meta"))
    assert x.is_meta and x.shape == (3, 3, 4) and operator.value(x).shape == (3,)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert operator(torch.empty(3, 3, 4), 0.1).shape == (3, 3, 4)


@every_kind
def test_a_zero_step_moves_no_feasible_point(make):
    operator = make(0.3)
    x = operator(block()[0], 1.0)
    for zero in (0.0, torch.zeros(3, 1, 1)):
        torch.testing.assert_close(operator(x, zero), x, rtol=0, atol=1e-15)


@every_kind
def test_a_nan_stays_visible_and_with_its_agent(make):
    z, _ = block()
    z[1, 1, 1] = math.nan
    assert make(0.3)(z, 0.5).isnan().flatten(1).any(1).tolist() == [False, True, False]


@every_kind
def test_the_elementwise_form_and_steps_by_coordinate(make):
    operator, (z, _) = per_agent([make(0.1), make(0.5), make(2.0)], 3), block()
    step = z.flip(0).abs()
    if not operator.separable:
        assert operator.elementwise() is None
        with pytest.raises(ValueError, match="not separable"):
            operator(z, step)
        return
    l1, l2, lower, upper = (torch.as_tensor(term, dtype=z.dtype) for term in operator.elementwise(z))
    expected = (z.sign() * (z.abs() - step * l1).relu() / (1 + step * l2)).clamp(lower, upper)
    torch.testing.assert_close(operator(z, step), expected)


@pytest.mark.parametrize(
    "operator", [prox.Box(-1, 1), prox.L2Ball(), prox.L1Ball(), prox.Simplex()], ids=repr
)
def test_constraints_hold_on_long_float32_rows_and_notice_violations(operator):
    x = operator(torch.randn(2, 100_000, generator=torch.Generator().manual_seed(0)) + 1000, 1.0)
    assert operator.value(x).tolist() == [0, 0] and operator.value(1.001 * x).tolist() == [math.inf] * 2


def test_a_huge_variation_weight_gives_the_mean():
    z, _ = block()
    torch.testing.assert_close(prox.TotalVariation(1e15)(z, 1.0), z.mean((1, 2), keepdim=True).expand_as(z))


def test_groups_along_an_axis():
    z, _ = block()
    for dim in (0, -1):
        expected = z.norm(dim=2 if dim == 0 else 1).sum(1)
        torch.testing.assert_close(prox.GroupLasso(dim=dim).value(z), expected)


@pytest.mark.parametrize("k", [2, 20])
@pytest.mark.parametrize(
    "function",
    [
        lambda z, t: z / (1 + t),
        lambda z, t: z.div_(1 + t),
        lambda z, t: torch.from_numpy(z.numpy() / (1 + float(t))),
    ],
)
def test_a_users_function(function, k):
    z, step = block(k)
    own = prox.Custom(function, value=lambda x: x.square().sum() / 2)
    for t in (step, 0.5):
        torch.testing.assert_close(own(z, t), prox.SquaredL2()(block(k)[0], t))
    torch.testing.assert_close(own.value(z), prox.SquaredL2().value(z))


def test_a_subclass_is_not_mistaken_for_its_parent():
    class Doubled(prox.L1):
        def __call__(self, z, step):
            return super().__call__(z, 2 * step)

    assert Doubled().elementwise() is None
    assert_as_one_by_one([prox.L1(0.1), Doubled(0.2), Doubled(0.3)])


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda z: prox.L1(-1), "non-negative, got -1"),
        (lambda z: prox.L1(math.nan), "finite"),
        (lambda z: prox.L1("much"), "must be a number"),
        (lambda z: prox.Box(1, 0), "no number lies between"),
        (lambda z: prox.L2Ball([1, 2]), "list of proxes"),
        (lambda z: prox.L1(torch.ones(5))(z, 1), r"shape \(5,\) does not fit"),
        (lambda z: prox.GroupLasso(1, [[0, 1], [1, 2]]), "overlap at coordinate 1"),
        (lambda z: prox.GroupLasso(1, 5)(z, 1), "do not divide 12"),
        (lambda z: prox.GroupLasso(1, [0, 0, 1])(z, 1), "cover 3 coordinates, but the tensor has 12"),
        (lambda z: prox.Nuclear()(z.flatten(1), 1), r"shape=\(rows, columns\)"),
        (lambda z: prox.L1() + prox.Nuclear(), "no exact prox"),
        (lambda z: prox.L1([1, 2]) + prox.TotalVariation(), "no exact prox"),
        (lambda z: prox.Box(-1, 1) + prox.GroupLasso(), "no exact prox"),
        (lambda z: per_agent([prox.L1()], 3), "1 entries for 3 local agents"),
        (lambda z: per_agent(prox.NonNegative, 3), r"call it, as in NonNegative\("),
        (lambda z: per_agent(lambda z, t: z.sum(), 3)(z, 1), "must return a tensor of z's shape"),
    ],
)
def test_refusals(act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        act(block()[0])
