"""The rough shape that a sample's spectrum should have, to guide the fit that gives the covariance its inputs.

The data set its amplitude and correct its shape, so one fixed cosmology serves, and CCL need not be loaded.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..core.redshifts import Histogram, histogram_of
from ..core.statistic import Leg
from ..estimator.estimator import Estimator
from ..runtime.arrays import FloatArray
from ..theory.matter.smooth_spectrum import smooth_spectrum
from .tracers import TracerInput

_OMEGA_M, _HUBBLE_DISTANCE = 0.309, 4428.0  # flat; c / H0 in Mpc
_SHELLS = 64
_LEAST_POWER = 1e-9  # of the peak: it keeps a guide positive where the map has no modes


def limber_shape(sample: Histogram, lmax: int) -> FloatArray:
    """The integral of dz n^2 H P((ell + 1/2) / chi) / chi^2 from ell = 0, for a linear P with no wiggles or growth."""
    z = np.linspace(0.0, sample.edges[-1], 512)
    distance = _HUBBLE_DISTANCE * cumulative_trapezoid((_OMEGA_M * (1 + z) ** 3 + 1 - _OMEGA_M) ** -0.5, z, initial=0)
    edges = np.linspace(sample.edges[0], sample.edges[-1], _SHELLS + 1)
    shares, chi_edges = np.diff(sample.share_below(edges)), np.interp(edges, z, distance)
    chi = (chi_edges[1:] + chi_edges[:-1]) / 2
    weights = shares**2 / np.diff(chi_edges) / chi**2
    return weights @ smooth_spectrum((np.arange(lmax + 1) + 0.5) / chi[:, None])


def spectrum_guide(tracer: TracerInput, estimator: Estimator) -> FloatArray:
    """`limber_shape` as the masked map shows it: smoothed by its pixels, and coupled by its mask."""
    assert tracer.nz is not None
    shape = limber_shape(histogram_of(*tracer.nz), estimator.plan.lmax)
    if tracer.beam is not None:
        shape = shape * tracer.beam[: shape.size] ** 2
    quadrature, masks = estimator.quadrature, estimator.masks
    mask = masks.of(Leg((tracer.name,)))
    coupled = quadrature.spectrum(quadrature.correlation(shape) * masks.correlation(mask, mask))
    return np.maximum(coupled, _LEAST_POWER * coupled.max()) / masks.mean_product(mask, mask)
