"""Arithmetic on factors that gives the same bits on any processor, library and number of threads.

A factor is kept transposed, with a row for each of its `rank` columns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_FLOAT32_BITS = 24
_RIDGE = 1e-7  # A column that is this close to the span of the earlier ones, squared, fades to zero.


def orthonormal(factors: Tensor, widths: Sequence[int]) -> Tensor:
    """`factors` lie side by side. Each gets orthonormal rows with the same span, and keeps its zeros.

    The work is in float64, whose last bits `shortened` then drops.
    """
    if not widths:
        return factors
    wide = (factors.cpu() if factors.device.type == "mps" else factors).double().split(list(widths), dim=1)
    grams = torch.stack([factor @ factor.T for factor in wide])
    squares = grams.diagonal(dim1=1, dim2=2)
    squares.copy_(torch.where(squares > 0, squares * (1 + _RIDGE), 1))
    identity = torch.eye(len(factors), dtype=grams.dtype, device=grams.device)
    inverses = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(grams).L, identity, upper=False)
    bases = torch.cat([inverse @ factor for inverse, factor in zip(inverses, wide, strict=True)], dim=1)
    return shortened(bases).to(factors)


def shortened(factors: Tensor) -> Tensor:
    """`factors` with so few bits that float32 holds the product of two exactly, in any order of adding."""
    bits = max((_FLOAT32_BITS - math.ceil(math.log2(len(factors)))) // 2, 8)
    largest = factors.abs().amax(0).clamp_(min=2.0**-100)
    unit = largest / torch.frexp(largest).mantissa * 2.0**-bits  # A power of two.
    return (factors / unit).round_() * unit


def normalised(factor: Tensor) -> Tensor:
    """Rows of length one; a row of zeros stays."""
    tiny = torch.finfo(factor.dtype).tiny
    factor = factor / factor.abs().amax(1, keepdim=True).clamp_(min=tiny)  # Or the squares could underflow.
    return factor / torch.linalg.vector_norm(factor, dim=1, keepdim=True).clamp_(min=tiny)


def random_rows(rows: int, columns: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Signs, drawn on the host so that every device gets the same."""
    return (2 * torch.randint(2, (rows, columns), generator=generator, device="cpu") - 1).to(like)
