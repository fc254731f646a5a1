"""The Zel'dovich approximation on the sphere: the 2D LPT fields of appendix E of arXiv:2409.07980."""

import logging

import numpy as np

from ..estimator.transforms import Transforms, alm_lmax, filter_alm
from ..runtime.arrays import ComplexArray, FloatArray

log = logging.getLogger(__name__)


def lpt_map(transforms: Transforms, alm: ComplexArray, *, determinant: bool = False) -> FloatArray:
    """The overdensity (n_pixel,) from the a_lm of a Gaussian field delta: delta + (delta^2 - Q^2 - U^2) / 4.

    Q and U are its tidal field (eq. E7). With `determinant` it is the paper's 1 / det - 1 (eq. E9), where
    det = 1 - delta + (delta^2 - Q^2 - U^2) / 4.
    """
    ell = np.arange(alm_lmax(alm) + 1.0)
    to_tidal = np.sqrt(np.maximum((ell - 1) * (ell + 2), 0) / np.maximum(ell * (ell + 1), 1))
    delta = transforms.synthesis(alm)
    tidal_squared = (transforms.spin_synthesis(filter_alm(alm, to_tidal), 2) ** 2).sum(axis=0)
    quadratic = (delta**2 - tidal_squared) / 4
    if not determinant:
        return delta + quadratic
    jacobian = 1 - delta + quadratic
    if caustics := int(np.sum(jacobian <= 0)):
        log.warning(
            "The 1/det form has caustics in %d pixels, so its sample variances do not converge; use the kind lpt.",
            caustics,
        )
    return 1 / jacobian - 1
