"""The mean and population deviation of all ranks' rows, from sums and counts alone.

Squares are taken about the pooled mean, in a second round. Σx² − (Σx)²/n would lose every digit of a column
such as a timestamp, whose offset dwarfs its spread.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchnids.study.gate import Gate
from torchnids.study.rows.sample import Sample

_BLOCK_CELLS = 2**16


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows that fit the processor's cache, so that no step needs a second matrix."""
    step = max(1, _BLOCK_CELLS // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def _column_sums(
    matrix: Any, weights: np.ndarray, centre: np.ndarray, term: Callable[[Any], Any]
) -> np.ndarray:
    """The weighted sums of `term(cell - centre)` over each column's known cells."""
    rows, width = matrix.shape
    if not isinstance(matrix, np.ndarray):
        index, each = matrix.indices, np.repeat(weights, np.diff(matrix.indptr))
        terms = np.where(np.isnan(matrix.data), 0.0, term(matrix.data - centre[index]))
        full = np.bincount(index, each > 0, minlength=width) == np.count_nonzero(weights)
        zeros = np.where(full, 0.0, weights.sum() - np.bincount(index, each, minlength=width))
        return np.bincount(index, each * terms, minlength=width) + zeros * term(-centre)
    sums = np.zeros(width)
    for block in row_blocks(rows, width):
        terms = term(matrix[block] - centre)
        part = weights[block] @ terms
        sums += weights[block] @ np.where(np.isnan(terms), 0.0, terms) if np.isnan(part).any() else part
    return sums


def fill(matrix: Any, mean: np.ndarray) -> Any:
    """`matrix` with each column's mean in place of its NaNs. It is not copied if it is dense and has none."""
    if isinstance(matrix, np.ndarray):
        gaps = np.isnan(matrix)
        return np.where(gaps, mean, matrix) if gaps.any() else matrix
    filled = matrix.copy()
    filled.data = np.where(np.isnan(matrix.data), mean[matrix.indices], matrix.data)
    return filled


@dataclass
class Moments:
    """`deviation` is exactly 0 for a constant column. A missing cell counts as its column's mean."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def pooled(cls, sample: Sample, gate: Gate) -> Moments:
        """A row of weight 2 counts as two rows."""
        matrix, each, sums = sample.features, sample.row_weights, partial(gate.sum, over=[sample.ids])
        origin = np.zeros(matrix.shape[1])
        known = _column_sums(matrix, each, origin, lambda cells: 0 * cells + 1)
        everyone, count, total = sums(each.sum(), known, _column_sums(matrix, each, origin, np.asarray))
        count[count == 0] = 1
        mean = total / count
        mean += sums(_column_sums(matrix, each, mean, np.asarray))[0] / count
        deviation = np.sqrt(sums(_column_sums(matrix, each, mean, np.square))[0] / everyone)
        return cls(mean, np.where(deviation > 2 * np.finfo(float).eps * np.abs(mean), deviation, 0.0))

    @property
    def varying(self) -> np.ndarray:
        return np.flatnonzero(self.deviation)

    def standardise(self, matrix: Any) -> tuple[Any, np.ndarray | None]:
        """The varying columns, standardised; and for a sparse matrix, the centre still to be subtracted.

        A sparse column is centred here only if its mean exceeds its deviation. Then it is more than half full
        anyway, and centring it later, inside each product, would cancel digits.
        """
        mean, deviation = self.mean[self.varying], self.deviation[self.varying]
        if isinstance(matrix, np.ndarray):
            result = np.empty((len(matrix), len(mean)))
            varying = slice(None) if self.deviation.all() else self.varying
            for block in row_blocks(*matrix.shape):
                result[block] = (fill(matrix[block][:, varying], mean) - mean) / deviation
            return result, None
        from scipy.sparse import csr_array

        matrix = fill(matrix, self.mean)[:, self.varying]
        now = np.where(np.abs(mean) > deviation, mean, 0.0)
        matrix = csr_array(matrix - csr_array(np.ones((matrix.shape[0], 1))) @ csr_array(now[None]))
        matrix.data /= deviation[matrix.indices]
        return matrix, (mean - now) / deviation
