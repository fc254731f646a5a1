"""The FSB of CCL tracers, for use without Cobaya."""

from collections.abc import Sequence

import numpy as np
import pyccl as ccl
from numpy.typing import ArrayLike

from ...runtime.arrays import FloatArray
from ...runtime.errors import InputError, suggestion
from .bispectrum import MODELS, BispectrumNodes, Matter, MatterTerm
from .folding import TriangleWeights, quadrature_for
from .radial import Sightline, fine_points, redshift_grid


def _kernel(tracer: ccl.Tracer, chi: FloatArray, a: FloatArray) -> FloatArray:
    """The radial kernel times the bias, summed over a tracer's parts, at increasing distances."""
    if np.any(tracer.get_bessel_derivative() > 0) or np.any(tracer.get_angles_derivative() > 1):
        raise InputError("angular_fsb takes densities and convergences, not redshift-space distortions or shear")
    transfers = tracer.get_transfer(np.log([0.01, 1.0]), a)
    if not np.allclose(transfers[:, 0], transfers[:, 1], rtol=1e-6, atol=0):
        raise InputError("angular_fsb needs tracers whose bias does not depend on scale")
    return (tracer.get_kernel(chi) * transfers[:, 0]).sum(axis=0)


def _radial_weights(cosmo: ccl.Cosmology, tracers: Sequence[ccl.Tracer]) -> tuple[Sightline, FloatArray] | None:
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

    `tracers` are the two filtered fields and then the unfiltered one, each with its linear bias. `filters`
    are two arrays of weights indexed from ell = 0. `model` is "tree" or "bihalofit", to which `baryons`
    adds the IllustrisTNG ratio. The result has the shape of `ell`, and is linear between whole multipoles.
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

    if (radial := _radial_weights(cosmo, tracers)) is None:
        return np.zeros(multipoles.shape)
    windows = np.maximum(1 - np.abs(multipoles.reshape(-1, 1) - np.arange(int(multipoles.max()) + 2)), 0)
    weights = [TriangleWeights(first, second, windows)]
    nodes = BispectrumNodes(quadrature_for(weights), baryons=baryons)
    return MatterTerm(nodes, weights, model)(Matter(radial[0], nodes), [radial[1]])[0].reshape(multipoles.shape)[()]
