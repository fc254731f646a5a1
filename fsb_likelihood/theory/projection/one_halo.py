"""A few triangles that stand for all those of an FSB, for a bispectrum that is smooth but not separable."""

import numpy as np

from ...core.interpolation import LogGrid
from ...core.statistic import filter_range
from ...runtime.arrays import FloatArray
from .folding import TriangleWeights

_FINE = (48, 24)  # lengths of the first side, and angles
_COARSE = (5, 3)  # groups by the shorter filtered side, then by the longer


def fine_triangles(weights: TriangleWeights, third: float, counts: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
    """The filtered sides (2, n) for `counts` lengths and angles, and their flat-sky weights. A side is ell + 1/2."""
    (low1, high1), (low2, high2) = filter_range(weights.first), filter_range(weights.second)
    lengths, angles = ((np.arange(count) + 0.5) / count for count in counts)
    start, stop = max(low1, third - high2, low2 - third), min(high1, third + high2)
    first = (start + (stop - start) * lengths)[:, None]
    narrow, wide = (
        np.arccos(np.clip((first**2 + third**2 - side**2) / (2 * first * third), -1, 1)) for side in (low2, high2)
    )
    second = np.sqrt(first**2 + third**2 - 2 * first * third * np.cos(narrow + (wide - narrow) * angles))
    filters = weights.first[first.astype(int)] * weights.second[np.clip(second.astype(int), low2, high2 - 1)]
    share = first * (wide - narrow) * (np.abs(filters) + 1e-12)
    return np.reshape(np.broadcast_arrays(first, second), (2, -1)), share.ravel()


def _equal_groups(values: FloatArray, share: FloatArray, count: int) -> np.ndarray:
    """For each value, its group among `count` of equal total `share`, from the lowest values up."""
    order, groups = np.argsort(values, kind="stable"), np.empty(values.size, dtype=int)
    groups[order] = np.minimum((np.cumsum(share[order]) - share[order] / 2) / share.sum() * count, count - 1)
    return groups


def typical_triangles(weights: TriangleWeights, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sides (3, n) and a matrix (n_point, n) from the bispectrum on them to the FSB points.

    `counts` is the exact FSB of a constant bispectrum; the triangles only supply the mean of the true one.
    """
    (low1, high1), (low2, high2) = filter_range(weights.first), filter_range(weights.second)
    lowest = max(low1 - high2 + 1, low2 - high1 + 1, 0)
    grid = LogGrid(lowest, max(min(counts.size - 1, high1 + high2 - 2), lowest + 1), offset=4.0, spacing=0.28, order=4)
    by_node = (weights.windows[:, : counts.size] * counts) @ grid.matrix(np.arange(counts.size, dtype=float))
    sides, columns = [], []
    for third, column in zip(grid.nodes + 0.5, by_node.T, strict=True):
        pairs, share = fine_triangles(weights, third, _FINE)
        pairs, share = np.sort(pairs, axis=0)[:, share > 0], share[share > 0]
        outer = _equal_groups(pairs[0], share, _COARSE[0])
        for members in (np.flatnonzero(outer == group) for group in np.unique(outer)):
            inner = _equal_groups(pairs[1, members], share[members], _COARSE[1])
            for cell in (members[inner == group] for group in np.unique(inner)):
                sides.append([*(pairs[:, cell] @ share[cell] / share[cell].sum()), third])
                columns.append(column * share[cell].sum() / share.sum())
    return np.reshape(sides, (-1, 3)).T, np.reshape(columns, (-1, len(by_node))).T
