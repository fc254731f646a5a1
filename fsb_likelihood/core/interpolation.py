"""Interpolation as a matrix, so that it can be folded into sums once."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..runtime.arrays import FloatArray


def lagrange_weights(nodes: FloatArray, x: FloatArray) -> FloatArray:
    """The weight of each node in the polynomial through all of them, with shape (x.size, nodes.size)."""
    others = [np.delete(nodes, place) for place in range(nodes.size)]
    return np.column_stack(
        [np.prod((x[:, None] - rest) / (node - rest), axis=1) for node, rest in zip(nodes, others, strict=True)]
    )


def cubic_rows(table: FloatArray, position: FloatArray) -> FloatArray:
    """Each row of `table` (n_row, n_column) at the fractional columns in that row of `position` (n_row, n).

    It is the cubic through the four nearest columns, so positions must stay away from the ends.
    """
    column = position.astype(np.intp)
    x = position - column
    flat_index = column + table.shape[1] * np.arange(len(table))[:, None]
    before, left, right, after = (table.take(flat_index + step) for step in (-1, 0, 1, 2))
    left_curvature, right_curvature = before - 2 * left + right, left - 2 * right + after
    return left + x * (right - left + (x - 1) / 6 * (left_curvature * (2 - x) + right_curvature * (1 + x)))


@dataclass(frozen=True)
class LogGrid:
    """Nodes equally spaced in log(x + offset), joined by local polynomials through `order` of them."""

    start: float
    stop: float
    offset: float
    spacing: float  # at most
    order: int = 6

    @property
    def _span(self) -> float:
        return math.log((self.stop + self.offset) / (self.start + self.offset))

    @property
    def size(self) -> int:
        return max(self.order, 1 + math.ceil(self._span / self.spacing))

    @property
    def nodes(self) -> FloatArray:
        return np.maximum(
            (self.start + self.offset) * np.exp(np.linspace(0, self._span, self.size)) - self.offset, self.start
        )

    def matrix(self, x: FloatArray) -> sparse.csr_array:
        """The matrix (x.size, size) from values at the nodes to values at `x`; constant beyond the ends."""
        inside = np.clip(x, self.start, self.stop)
        position = np.log((inside + self.offset) / (self.start + self.offset)) * (self.size - 1) / self._span
        first = np.clip(position.astype(int) - self.order // 2 + 1, 0, self.size - self.order)
        weights = lagrange_weights(np.arange(self.order, dtype=float), position - first)
        columns = first[:, None] + np.arange(self.order)
        return sparse.csr_array(
            (weights.ravel(), columns.ravel(), self.order * np.arange(x.size + 1)), (x.size, self.size)
        )
