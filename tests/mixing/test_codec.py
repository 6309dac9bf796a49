"""The compiled codec gives the bits of the one in torch, and both stay within half a level."""

import pytest
import torch

from torchnids.mixing.codec import Codec, Zeros


def round_trip(codec, values, estimates):
    """The packed rows, what they stand for, and the estimates afterwards. All are views of wider rows."""
    (k, width), estimates = values.shape, torch.cat([estimates, estimates], dim=1)
    packed, decoded = (
        torch.full((k, codec.length(width) + 3), 7, dtype=torch.uint8),
        values.new_ones(k, width + 1),
    )
    codec.encode(values, estimates[:, :width], packed[:, :-3])
    codec.decode(packed[:, :-3], estimates[:, :width], decoded[:, :width])
    return packed, decoded, estimates


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize("width", [1, 3, 31, 255, 256, 257, 1001])
@pytest.mark.parametrize("zeros", Zeros)
def test_both_codecs_give_the_same_bits_within_half_a_level(dtype, bits, width, zeros):
    values, estimates = torch.randn(2, 9, width, generator=torch.Generator().manual_seed(0), dtype=dtype)
    values[0], values[1], estimates[1], values[2] = estimates[0], values[1] * 1e-30, 0, values[2] * 1e30
    values[3, ::7], values[4, ::5], values[5] = estimates[3, ::7], 0, estimates[5] + values[5] ** 9
    compiled, plain = (round_trip(Codec(bits, fused, zeros), values, estimates) for fused in (True, False))
    assert all(map(torch.equal, compiled, plain))
    packed, decoded, _ = compiled
    assert packed.shape[1] - 3 == -(-width * bits // 8) + 4 * -(-width // 256)
    half_a_level = (values - estimates).abs().amax(1, keepdim=True) / (2**bits - 1)
    assert ((decoded[:, :width] - values).abs() <= 1.0001 * half_a_level).all()


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_zeros_are_kept_and_the_error_never_outweighs_the_change(fused, dtype, bits):
    values, estimates = torch.randn(2, 6, 300, generator=torch.Generator().manual_seed(0), dtype=dtype)
    values[0, ::40], values[1, ::40] = estimates[0, ::40], 0
    estimates[2:], values[2], values[3] = 0, values[2] * 1e-6, values[3] ** 9
    values[2, ::256] = 1
    decoded = round_trip(Codec(bits, fused), values, estimates)[1][:, :-1]
    assert torch.equal(decoded[:2, ::40], values[:2, ::40])
    assert ((decoded - values).norm(dim=1) < 0.9 * (values - estimates).norm(dim=1)).all()


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_number_that_is_not_finite_stays_visible_in_its_own_block(fused, bad):
    values = torch.ones(1, 600)
    values[0, 300] = bad
    finite = round_trip(Codec(4, fused), values, torch.zeros(1, 600))[1][0].isfinite()
    assert not finite[300] and finite[:256].all() and finite[512:].all()
