"""The FSB of CCL tracers, for use without Cobaya."""

import logging
from collections.abc import Sequence

import numpy as np
import pyccl as ccl
from numpy.typing import ArrayLike

from ...runtime.arrays import FloatArray
from ...runtime.errors import InputError, suggestion
from .bispectrum import MODELS, BispectrumNodes, matter_projection
from .folding import TriangleWeights, quadrature_for
from .radial import fine_points, redshift_grid
from .sightline import Sightline

log = logging.getLogger(__name__)

_DENSITY, _CONVERGENCE = (0, 0), (-1, 1)  # CCL's der_bessel and der_angles
_TRIAL_LOG_K = np.log(np.geomspace(1e-4, 10.0, 26))


def _check_cosmology(cosmo: ccl.Cosmology, model: str) -> None:
    gravity = cosmo.mg_parametrization
    if cosmo["Omega_k"]:
        raise InputError(f"angular_fsb is for a flat universe, but Omega_k is {cosmo['Omega_k']:g}")
    if gravity is not None and (gravity.mu_0 or gravity.sigma_0):
        raise InputError("angular_fsb has the bispectrum of general relativity, so it cannot take modified gravity")
    if isinstance(cosmo, ccl.CosmologyCalculator) and not cosmo.has_linear_power:
        raise InputError("angular_fsb needs the linear spectrum; give the CosmologyCalculator its pk_linear")
    if cosmo.baryons is not None and model == "bihalofit":
        log.warning("The cosmology's baryon model changes only its P(k); for BiHalofit's own, pass baryons=True.")


def _check_tracer(tracer: ccl.Tracer) -> None:
    if not isinstance(tracer, ccl.Tracer) or not tracer or tracer.chi_max is None or not np.isfinite(tracer.chi_max):
        raise InputError("angular_fsb needs CCL tracers that have a radial kernel")
    for derivatives in zip(tracer.get_bessel_derivative(), tracer.get_angles_derivative(), strict=True):
        if derivatives not in (_DENSITY, _CONVERGENCE):
            raise InputError(
                "angular_fsb takes densities and convergences, not redshift-space distortions, shear or the ISW "
                "effect, whose bispectra are not the matter's: a tracer has "
                "der_bessel = {} and der_angles = {}".format(*derivatives)
            )


def _kernel(tracer: ccl.Tracer, chi: FloatArray, a: FloatArray) -> FloatArray:
    """q(chi): the radial kernel times the bias, summed over a tracer's parts, at increasing distances."""
    trials = tracer.get_transfer(_TRIAL_LOG_K, a[:: max(1, a.size // 20)])
    if not np.allclose(trials, trials[:, :1], rtol=1e-6, atol=0):
        raise InputError("angular_fsb needs tracers whose bias does not depend on scale")
    return (tracer.get_kernel(chi) * tracer.get_transfer(_TRIAL_LOG_K[:1], a)[:, 0]).sum(axis=0)


def _limber_weights(cosmo: ccl.Cosmology, tracers: Sequence[ccl.Tracer]) -> tuple[Sightline, FloatArray] | None:
    """Redshift nodes, and dchi q_a q_b q_c / chi^4 at each; None if the kernels do not overlap."""
    samples = [np.concatenate(tracer.get_kernel()[1]) for tracer in tracers]
    edges = np.unique(np.concatenate(samples))
    edges = edges[(edges >= max(each.min() for each in samples)) & (edges <= min(each.max() for each in samples))]
    if edges.size < 2:
        return None
    z_min, z_max = 1 / ccl.scale_factor_of_chi(cosmo, edges[[0, -1]]) - 1
    grid = redshift_grid(z_min, z_max)
    sightline = Sightline(cosmo, grid.nodes)
    chi, widths = fine_points(np.union1d(edges, sightline.chi[1:-1]))
    a = ccl.scale_factor_of_chi(cosmo, chi)
    kernels = np.prod([_kernel(tracer, chi, a) for tracer in tracers], axis=0)
    return sightline, (widths * kernels) @ grid.matrix(1 / a - 1) / sightline.chi**4


def angular_fsb(
    cosmo: ccl.Cosmology,
    tracers: Sequence[ccl.Tracer],
    filters: Sequence[ArrayLike],
    ell: ArrayLike,
    model: str = "tree",
    *,
    baryons: bool = False,
) -> FloatArray:
    """The full-sky, noiseless FSB in the Limber approximation: the sibling of `pyccl.angular_cl`.

    Equations 13 and 28 of Harscouet et al. (arXiv:2409.07980).

    Args:
        cosmo: A flat cosmology, in general relativity.
        tracers: The two filtered fields, then the unfiltered one. Each is a density or a convergence, and is
            taken to follow the matter with its linear bias.
        filters: Two arrays of weights, indexed from ell = 0.
        ell: The multipoles of the unfiltered field. The result is linear between whole ones.
        model: "tree" or "bihalofit".
        baryons: Multiply BiHalofit by its IllustrisTNG ratio.

    Returns:
        The FSB, with the shape of `ell`.

    Example:
        >>> import numpy as np, pyccl as ccl
        >>> cosmo = ccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")
        >>> z = np.linspace(0.4, 0.7, 50)
        >>> g = ccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(z, np.ones(50)), bias=(z, np.full(50, 2.0)))
        >>> weights = np.arange(102) >= 62
        >>> angular_fsb(cosmo, (g, g, g), (weights, weights), [30, 60, 90]).shape
        (3,)
    """
    if model not in MODELS:
        raise InputError(f"unknown model {model!r}. {suggestion(model, MODELS)}")
    if baryons and model != "bihalofit":
        raise InputError("the baryon ratio belongs to the model 'bihalofit'")
    if len(tracers) != 3 or len(filters) != 2:
        raise InputError("angular_fsb needs three tracers and two filters")
    first, second = (np.asarray(weights, dtype=float) for weights in filters)
    if not all(weights.ndim == 1 and weights[1:].any() and np.isfinite(weights).all() for weights in (first, second)):
        raise InputError("each filter must be a finite array of weights, indexed from ell = 0, and not all zero")
    multipoles = np.asarray(ell, dtype=float)
    if not multipoles.size or not np.all(np.isfinite(multipoles) & (multipoles >= 0)):
        raise InputError("ell must hold finite multipoles that are not negative")
    _check_cosmology(cosmo, model)
    for tracer in tracers:
        _check_tracer(tracer)

    if (radial := _limber_weights(cosmo, tracers)) is None:
        return np.zeros(multipoles.shape)
    sightline, limber_weights = radial
    windows = np.maximum(1 - np.abs(multipoles.reshape(-1, 1) - np.arange(int(multipoles.max()) + 2)), 0)
    triangles = TriangleWeights(first, second, windows)
    nodes = BispectrumNodes(quadrature_for([triangles]), baryons=baryons)
    integrals, matrix = matter_projection(nodes, (triangles,), model)
    return (matrix @ integrals(sightline, limber_weights[None])[0]).reshape(multipoles.shape)[()]
