"""Halofit (Takahashi et al., arXiv:1208.2701, with the neutrino terms of Bird et al., arXiv:1109.4416).

This is CCL's model, and is tested against it. CCL finds the non-linear scale by adaptive integrals inside a
root finder, which costs more than all the rest of a step; here it is found for every redshift at once.
"""

import numpy as np
import pyccl as ccl
from numpy.polynomial.polynomial import polyval

from ...runtime.arrays import FloatArray

_LOG_STEP = 0.04
WAVENUMBERS = np.exp(np.arange(np.log(5e-4), np.log(1e4), _LOG_STEP))  # 1/Mpc
_LOG_RADII = np.linspace(np.log(4 / WAVENUMBERS[-1]), np.log(200.0), 40)
_GAUSSIAN_WINDOWS = np.exp(-np.minimum(np.outer(WAVENUMBERS, np.exp(_LOG_RADII)) ** 2, 100.0))
_OMEGA_POWERS = ((-0.0307, -0.0732), (-0.0585, -0.1423), (0.0743, 0.0725))  # with and without dark energy


def variance_steps(power: FloatArray) -> FloatArray:
    """k^3 P dln k / (2 pi^2): the variance in each step of `WAVENUMBERS`, on which `power` is given."""
    return power * WAVENUMBERS**3 * _LOG_STEP / (2 * np.pi**2)


def top_hat_variance(k: FloatArray, steps: FloatArray, radius: float) -> FloatArray:
    """sigma^2(R), from the variance in each step of k (the last axis of `steps`)."""
    x = k * radius
    return steps @ (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2


def nonlinear_scale(variance: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """k_NL, and the slope n_eff and curvature C of the spectrum there; each has shape (n_a, 1).

    With sigma^2(R) the variance under a Gaussian window, sigma(1 / k_NL) = 1, n_eff = -3 - dln sigma^2 / dln R,
    and C = -d^2 ln sigma^2 / dln R^2. k_NL stops at 2500/Mpc, far from any scale that is observed.
    """
    log_radius = np.array([[np.interp(0.0, -row, _LOG_RADII)] for row in np.log(variance @ _GAUSSIAN_WINDOWS)])
    for _ in range(3):  # Newton's method
        y_squared = np.minimum(WAVENUMBERS**2 * np.exp(2 * log_radius), 100.0)
        weighted = variance * np.exp(-y_squared)
        total = weighted.sum(axis=1, keepdims=True)
        slope = 2 * (weighted * y_squared).sum(axis=1, keepdims=True) / total
        log_radius = np.maximum(log_radius + np.log(total) / slope, _LOG_RADII[0])
    curvature = slope**2 + 2 * slope - 4 * (weighted * y_squared**2).sum(axis=1, keepdims=True) / total
    return np.exp(-log_radius), slope - 3, curvature


def on_wavenumbers(log_k: FloatArray, power: FloatArray) -> FloatArray:
    """A spectrum (n_a, n_k) on `WAVENUMBERS`, by power laws between its nodes and beyond them."""
    cell = np.clip(np.searchsorted(log_k, np.log(WAVENUMBERS)) - 1, 0, log_k.size - 2)
    share = (np.log(WAVENUMBERS) - log_k[cell]) / (log_k[cell + 1] - log_k[cell])
    log_power = np.log(power)
    return np.exp((1 - share) * log_power.take(cell, axis=1) + share * log_power.take(cell + 1, axis=1))


def halofit_boost(
    cosmo: ccl.Cosmology, a: FloatArray, k: FloatArray, linear: FloatArray, wide_linear: FloatArray
) -> FloatArray:
    """P_NL / P_L by the appendix of Takahashi et al. P_L is `linear` (n_a, n_k), and `wide_linear` on `WAVENUMBERS`."""
    k_nl, n, c = nonlinear_scale(variance_steps(wide_linear))
    omega = ccl.omega_x(cosmo, a, "matter")[:, None]
    omega_de = ccl.omega_x(cosmo, a, "dark_energy")[:, None]
    dark_energy, flat = omega_de * (1 + cosmo["w0"]), omega_de / (1 - omega)
    neutrinos = cosmo["Omega_nu_mass"] / cosmo["Omega_m"]
    y, delta, k_over_h = k / k_nl, linear * k**3 / (2 * np.pi**2), k / cosmo["h"]

    alpha = np.abs(polyval(n, [6.0835, 1.3373, -0.1959]) - 5.5274 * c)
    beta = polyval(n, [2.0379, -0.7354, 0.3157, 1.2490, 0.3980]) - 0.1682 * c + neutrinos * (1.081 + 0.395 * n**2)
    raised = delta * (1 + neutrinos * 47.48 * k_over_h**2 / (1 + 1.5 * k_over_h**2))
    two_halo = (1 + raised) ** beta / (1 + alpha * raised) * np.exp(-y / 4 - y**2 / 8)

    a_n = 10 ** (polyval(n, [1.5222, 2.8553, 2.3706, 0.9903, 0.2250]) - 0.6038 * c + 0.1749 * dark_energy)
    b_n = 10 ** (polyval(n, [-0.5642, 0.5864, 0.5716]) - 1.5474 * c + 0.2279 * dark_energy)
    c_n = 10 ** (polyval(n, [0.3698, 2.0404, 0.8161]) + 0.5869 * c)
    gamma, nu = 0.1971 - 0.0843 * n + 0.8460 * c, 10 ** (5.2105 + 3.6902 * n)
    f1, f2, f3 = (flat * omega**lcdm + (1 - flat) * omega**open_ for lcdm, open_ in _OMEGA_POWERS)
    one_halo = a_n * y ** (3 * f1) / (1 + b_n * y**f2 + (c_n * f3 * y) ** (3 - gamma)) / (1 + nu / y**2)
    return two_halo + one_halo * (1 + neutrinos * (0.977 - 18.015 * (cosmo["Omega_m"] - 0.3))) / delta


class Halofit(ccl.emulators.EmulatorPk):
    """A `matter_power_spectrum` for CCL, in a flat universe with a constant w."""

    def _get_pk2d(self, cosmo: ccl.Cosmology) -> ccl.Pk2D:
        linear = cosmo.get_linear_power()
        a, log_k, power = linear.get_spline_arrays()
        orders = {"extrap_order_lok": linear.extrap_order_lok, "extrap_order_hik": linear.extrap_order_hik}
        log_power = np.log(power * halofit_boost(cosmo, a, np.exp(log_k), power, linear(WAVENUMBERS, a)))
        return ccl.Pk2D(a_arr=a, lk_arr=log_k, pk_arr=log_power, is_logp=True, **orders)

    def _get_pk_at_a(self, cosmo: ccl.Cosmology, a: FloatArray) -> tuple[FloatArray, FloatArray]:
        spectrum = self._get_pk2d(cosmo)
        k = np.exp(spectrum.get_spline_arrays()[1])
        return k, spectrum(k, a)
