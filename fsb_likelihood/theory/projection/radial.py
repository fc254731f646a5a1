"""The redshift nodes of the Limber integrals, and the weight that the redshift distributions give each node.

Whatever depends on cosmology is smooth in redshift, and is needed only at a few nodes. The redshift
distributions need not be smooth: their products are integrated exactly against each node's polynomial.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core.interpolation import LogGrid
from ...core.redshifts import Histogram
from ...runtime.arrays import FloatArray

_LOWEST_REDSHIFT = 1e-3
_GAUSS_POINTS = np.array([1 - 1 / np.sqrt(3), 1 + 1 / np.sqrt(3)]) / 2

Factor = tuple[str, str]  # a tracer and one of its parameters


def redshift_grid(z_min: float, z_max: float) -> LogGrid:
    return LogGrid(max(z_min, min(_LOWEST_REDSHIFT, z_max / 2)), z_max, offset=0.02, spacing=0.05, order=4)


def fine_points(edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Two Gauss points in each cell, with their weights."""
    widths = np.diff(edges)
    return (edges[:-1, None] + widths[:, None] * _GAUSS_POINTS).ravel(), np.repeat(widths / 2, 2)


@dataclass(frozen=True)
class Variation:
    """A sample's n(z) with one of its parameters a `step` lower and higher, for a central difference."""

    lower: Histogram
    upper: Histogram
    step: float


class Radial:
    """Redshift nodes `z` for a set of samples. With `foreground`, they reach down to the observer.

    Where a method takes a `slope`, it can return its derivative by that one of the `variations`.
    """

    def __init__(
        self,
        samples: Mapping[str, Histogram],
        *,
        foreground: bool,
        variations: Mapping[Factor, Variation] | None = None,
    ) -> None:
        self._samples, self._variations = samples, variations or {}
        varied = [each for variation in self._variations.values() for each in (variation.lower, variation.upper)]
        edges = np.concatenate([sample.edges for sample in (*samples.values(), *varied)])
        grid = redshift_grid(0.0 if foreground else edges.min(), edges.max())
        self.z = grid.nodes
        self._fine_z, widths = fine_points(np.union1d(edges, self.z))
        self._node_weights = (grid.matrix(self._fine_z).T * widths).tocsr()  # (n_z, n_fine)
        self.overlap, self.sources_behind = cache(self._overlap), cache(self._sources_behind)

    def _density(self, names: tuple[str, ...], slope: Factor | None) -> FloatArray:
        """The product of the named n(z) at the fine points."""

        def product(changed: Mapping[str, Histogram]) -> FloatArray:
            densities = [{**self._samples, **changed}[name](self._fine_z) for name in names]
            return np.prod([np.ones(self._fine_z.size), *densities], axis=0)

        if slope is None:
            return product({})
        name, variation = slope[0], self._variations[slope]
        return (product({name: variation.upper}) - product({name: variation.lower})) / (2 * variation.step)

    def _overlap(self, names: tuple[str, ...], slope: Factor | None = None) -> FloatArray:
        """Weights w (n_z,) for which the integral of n_a(z) n_b(z) ... f(z) dz is w @ f, for any smooth f."""
        return self._node_weights @ self._density(names, slope)

    def _sources_behind(self, name: str, slope: Factor | None = None) -> tuple[FloatArray, FloatArray]:
        """For the sources beyond each node: their share (n_z,), and a matrix (n_z, n_z) for their mean of f(z) / z."""
        behind = (self._fine_z >= self.z[:, None]) * self._density((name,), slope)
        return behind @ self._node_weights.sum(axis=0), (self._node_weights @ (behind / self._fine_z).T).T
