"""Distances and growth for CCL's own H(a), by Chebyshev collocation in ln a.

CCL integrates them adaptively at each node of a spline, which costs ten to a hundred times more.
"""

from dataclasses import dataclass

import numpy as np
import pyccl as ccl
from numpy.polynomial import chebyshev

from ...runtime.arrays import FloatArray

Z_LAST_SCATTERING = 1100.0

_LOG_SPAN = np.log(1e4)  # the solutions cover 1e-4 <= a <= 1
_NODES = -np.cos(np.pi * np.arange(64) / 63)
_A = np.exp(_LOG_SPAN * (_NODES - 1) / 2)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
# From values at the nodes to their integral over ln a, from the first node to each.
_INTEGRAL = chebyshev.chebval(_NODES, chebyshev.chebint(_TO_SERIES, lbnd=-1, scl=_LOG_SPAN / 2)).T


def _interpolation(a: FloatArray) -> FloatArray:
    """The matrix (n_a, n_node) from values at the nodes to values at `a`."""
    return chebyshev.chebvander(1 + 2 * np.log(a) / _LOG_SPAN, _NODES.size - 1) @ _TO_SERIES


TABLE_A = np.append(np.geomspace(_A[0], 0.1, 140)[:-1], np.linspace(0.1, 1.0, 250))  # as fine as CCL's own
_TO_TABLE, _TO_LAST_SCATTERING = _interpolation(TABLE_A), _interpolation(np.array([1 / (1 + Z_LAST_SCATTERING)]))[0]


@dataclass(frozen=True)
class Growth:
    """The linear growth of matter, massive neutrinos included, at `TABLE_A`."""

    factor: FloatArray  # D(a), normalised at early times
    rate: FloatArray  # f = d ln D / d ln a

    @property
    def for_ccl(self) -> dict[str, FloatArray]:
        """The argument `growth` of `ccl.CosmologyCalculator`, with D(1) = 1."""
        return {"a": TABLE_A, "growth_factor": self.factor / self.factor[-1], "growth_rate": self.rate}


def _expansion(cosmo: ccl.Cosmology, a: FloatArray) -> FloatArray:
    """E = H / H0. CCL gives the photons' share Omega_g / (a^4 E^2) without building a spline."""
    return np.sqrt(cosmo["Omega_g"] / (a**4 * ccl.omega_x(cosmo, a, "radiation")))


def _distances(cosmo: ccl.Cosmology) -> FloatArray:
    """chi = the integral of c dln a / (a H) from each node to today, in Mpc."""
    integrand = ccl.physical_constants.CLIGHT_HMPC / (cosmo["h"] * _A * _expansion(cosmo, _A))
    return (_INTEGRAL[-1] - _INTEGRAL) @ integrand


def background_table(cosmo: ccl.Cosmology) -> dict[str, FloatArray]:
    """The argument `background` of `ccl.CosmologyCalculator`."""
    chi = np.append(_TO_TABLE[:-1] @ _distances(cosmo), 0.0)
    return {"a": TABLE_A, "chi": chi, "h_over_h0": _expansion(cosmo, TABLE_A)}


def last_scattering_distance(cosmo: ccl.Cosmology) -> float:
    """The comoving distance to `Z_LAST_SCATTERING`, in Mpc, even where the cosmology's splines stop short of it."""
    if isinstance(cosmo, ccl.CosmologyCalculator):  # its table may hold what its parameters do not
        return float(ccl.comoving_radial_distance(cosmo, 1 / (1 + Z_LAST_SCATTERING)))
    return float(_TO_LAST_SCATTERING @ _distances(cosmo))


def linear_growth(cosmo: ccl.Cosmology) -> Growth:
    """CCL's equation: with u = a^2 E dD/dln a, du/dln a = (3/2) Omega_m(a) a^2 E D. It starts as D = a."""
    inertia = _A**2 * _expansion(cosmo, _A)
    u_of_growth = _INTEGRAL * (1.5 * ccl.omega_x(cosmo, _A, "matter") * inertia)
    growth_of_u = _INTEGRAL / inertia
    first_u = inertia[0] * _A[0]
    free_solution = _A[0] + first_u * growth_of_u.sum(axis=1)
    factor = np.linalg.solve(np.eye(_A.size) - growth_of_u @ u_of_growth, free_solution)
    rate = (first_u + u_of_growth @ factor) / (inertia * factor)
    return Growth(np.exp(_TO_TABLE @ np.log(factor)), _TO_TABLE @ rate)
