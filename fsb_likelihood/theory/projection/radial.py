"""Integrals along the line of sight.

Whatever depends on cosmology is smooth in redshift, and is needed only at a few nodes. The redshift
distributions need not be smooth: their products are integrated exactly against each node's polynomial.
"""

import math
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
import pyccl as ccl

from ...core.interpolation import LogGrid, cubic_rows, lagrange_weights
from ...core.redshifts import Histogram
from ...runtime.arrays import FloatArray
from ..cosmology.parameters import Z_LAST_SCATTERING

_LOWEST_REDSHIFT = 1e-3
_LOG_K_STEP = 0.04  # resolves the acoustic oscillations
_ANCHOR_SPACING = {True: 0.25, False: 0.12}  # in ln a, for the linear and the non-linear spectrum
_GAUSS_POINTS = np.array([1 - 1 / np.sqrt(3), 1 + 1 / np.sqrt(3)]) / 2


def redshift_grid(z_min: float, z_max: float) -> LogGrid:
    return LogGrid(max(z_min, min(_LOWEST_REDSHIFT, z_max / 2)), z_max, offset=0.02, spacing=0.05, order=4)


def fine_points(edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Two Gauss points in each cell, with their weights."""
    widths = np.diff(edges)
    return (edges[:-1, None] + widths[:, None] * _GAUSS_POINTS).ravel(), np.repeat(widths / 2, 2)


class Radial:
    """Redshift nodes for a set of samples. With `foreground`, they reach down to the observer."""

    def __init__(self, samples: Mapping[str, Histogram], *, foreground: bool) -> None:
        edges = np.concatenate([sample.edges for sample in samples.values()])
        grid = redshift_grid(0.0 if foreground else edges.min(), edges.max())
        self.z = grid.nodes
        self.fine_z, widths = fine_points(np.union1d(edges, self.z))
        self._node_weights = grid.matrix(self.fine_z).T * widths
        self._densities = {name: sample(self.fine_z) for name, sample in samples.items()}
        self.fine_shares = {name: density * widths for name, density in self._densities.items()}
        self._overlaps: dict[tuple[str, ...], FloatArray] = {}

    def overlap(self, names: tuple[str, ...]) -> FloatArray:
        """Weights at the nodes for the integral over z of the named n(z) times any smooth function."""
        if names not in self._overlaps:
            product = np.prod([np.ones(self.fine_z.size), *(self._densities[name] for name in names)], axis=0)
            self._overlaps[names] = self._node_weights @ product
        return self._overlaps[names]


@lru_cache(maxsize=8)
def _anchors(scale_factors: bytes, spacing: float) -> tuple[FloatArray, FloatArray]:
    """A few scale factors that span the given ones, and the polynomial from those to these."""
    log_a = np.log(np.frombuffer(scale_factors))
    count = 2 + math.ceil(np.ptp(log_a) / spacing)
    nodes = log_a.min() + np.ptp(log_a) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    return np.exp(nodes), lagrange_weights(nodes, log_a)


class Sightline:
    """A cosmology at some redshifts. Distances are in Mpc."""

    def __init__(self, cosmo: ccl.Cosmology, z: FloatArray) -> None:
        self.cosmo, self.z, self.a = cosmo, z, 1 / (1 + z)
        self.chi = ccl.comoving_radial_distance(cosmo, self.a)
        self._hubble_today = cosmo["h"] / ccl.physical_constants.CLIGHT_HMPC
        self.hubble = self._hubble_today * ccl.h_over_h0(cosmo, self.a)

    def wavenumbers(self, ell: FloatArray) -> FloatArray:
        return (ell + 0.5) / self.chi[:, None]

    def power(self, spectrum: ccl.Pk2D, ell: FloatArray) -> FloatArray:
        """P(k = (ell + 1/2) / chi), with shape (n_z, n_ell)."""
        return np.array([spectrum(k, a, self.cosmo) for k, a in zip(self.wavenumbers(ell), self.a, strict=True)])

    def matter_power(self, ell: FloatArray, *, linear: bool) -> FloatArray:
        """As `power`, for increasing z and ell, but from a small table: each call to CCL is costly."""
        spectrum = self.cosmo.get_linear_power() if linear else self.cosmo.get_nonlin_power()
        a, weights = _anchors(self.a.tobytes(), _ANCHOR_SPACING[linear])
        position = (np.log(ell + 0.5) - np.log(self.chi)[:, None]) / _LOG_K_STEP
        first, last = math.floor(position[-1, 0]) - 1, math.floor(position[0, -1]) + 2
        table = weights @ np.log(spectrum(np.exp(_LOG_K_STEP * np.arange(first, last + 1)), a, self.cosmo))
        return np.exp(cubic_rows(table, position - first))

    @cached_property
    def _lensing_strength(self) -> FloatArray:
        return 1.5 * self.cosmo["Omega_m"] * self._hubble_today**2 * self.chi / self.a

    def cmb_lensing_kernel(self) -> FloatArray:
        return self._lensing_strength * (
            1 - self.chi / ccl.comoving_radial_distance(self.cosmo, 1 / (1 + Z_LAST_SCATTERING))
        )

    def sample_lensing_kernel(self, z: FloatArray, shares: FloatArray) -> FloatArray:
        """For sources at increasing redshifts `z`, with shares that add up to one."""
        terms = np.array([shares, shares / ccl.comoving_radial_distance(self.cosmo, 1 / (1 + z))])
        behind = np.pad(np.cumsum(terms[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])[:, np.searchsorted(z, self.z)]
        return self._lensing_strength * (behind[0] - self.chi * behind[1])
