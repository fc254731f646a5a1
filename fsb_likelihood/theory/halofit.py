"""CCL's halofit at under half its cost."""

import numpy as np
import pyccl as ccl
from scipy.interpolate import make_interp_spline

from ..arrays import FloatArray

_FEWEST_NODES = 5


class SparseHalofit(ccl.emulators.EmulatorPk):
    """Halofit solves for its non-linear scale at each scale factor of the linear spectrum's table.

    Its ratio to the linear spectrum is smooth in time, so a few of them and a high-order spline serve as well.
    """

    def _get_pk2d(self, cosmo: ccl.Cosmology) -> ccl.Pk2D:
        linear = cosmo.get_linear_power()
        a, log_k, power = linear.get_spline_arrays()

        def table(scale_factors: FloatArray, log_power: FloatArray) -> ccl.Pk2D:
            orders = {"extrap_order_lok": linear.extrap_order_lok, "extrap_order_hik": linear.extrap_order_hik}
            return ccl.Pk2D(a_arr=scale_factors, lk_arr=log_k, pk_arr=log_power, is_logp=True, **orders)

        few = np.linspace(0, a.size - 1, max(_FEWEST_NODES, a.size // 2 - 1)).round().astype(int)
        boost = np.log(table(a[few], np.log(power[few])).apply_halofit(cosmo).get_spline_arrays()[2] / power[few])
        spline = make_interp_spline(np.log(a[few]), boost, k=min(5, few.size - 1), check_finite=False)
        return table(a, np.log(power) + spline(np.log(a)))

    def _get_pk_at_a(self, cosmo: ccl.Cosmology, a: FloatArray) -> tuple[FloatArray, FloatArray]:
        spectrum = self._get_pk2d(cosmo)
        k = np.exp(spectrum.get_spline_arrays()[1])
        return k, spectrum(k, a)
