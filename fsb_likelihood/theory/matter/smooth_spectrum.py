"""A linear spectrum without acoustic oscillations: the fixed shape on which tables are made once."""

import numpy as np

from ...runtime.arrays import FloatArray

_OMEGA_M_H2, _BARYON_SHARE, _TILT = 0.1416, 0.157, 0.9667
_AMPLITUDE = 1.15e7  # in Mpc^(3 + n_s); sigma8 is then about 0.8


def smooth_spectrum(k: FloatArray) -> FloatArray:
    """P(k) in Mpc^3 for k in 1/Mpc, by equations 26 and 28 to 31 of Eisenstein and Hu (astro-ph/9709112)."""
    horizon = 44.5 * np.log(9.83 / _OMEGA_M_H2) / np.sqrt(1 + 10 * (_BARYON_SHARE * _OMEGA_M_H2) ** 0.75)
    alpha = 1 - 0.328 * np.log(431 * _OMEGA_M_H2) * _BARYON_SHARE + 0.38 * np.log(22.3 * _OMEGA_M_H2) * _BARYON_SHARE**2
    q = k * (2.7255 / 2.7) ** 2 / (_OMEGA_M_H2 * (alpha + (1 - alpha) / (1 + (0.43 * k * horizon) ** 4)))
    logarithm = np.log(2 * np.e + 1.8 * q)
    transfer = logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)
    return _AMPLITUDE * k**_TILT * transfer**2
