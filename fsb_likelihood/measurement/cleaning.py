"""Taking the templates of contaminants out of a map.

A contaminant usually multiplies the density: 1 + delta_observed = f (1 + delta). So by default f is fitted, the density
is divided by it, and the completeness is multiplied by it. The additive way is NaMaster's deprojection
(arXiv:1809.09603). Either way the result is orthogonal to the templates, under the square of the mask.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimator.footprint import Footprint
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from .templates import Template

log = logging.getLogger(__name__)

METHODS = ("multiplicative", "additive", False)
_COLLINEAR = 1e-8  # the variance of a combination of templates below which it is round-off
_KNEE, _FLOOR = 0.3, 0.02  # below the first, f bends away from zero and tends to the second
_VISIBLE_CURVATURE = 1e-3  # the rms of f's second order above which that is fitted too
_PIXELS_PER_TEMPLATE = 20


@dataclass(frozen=True, eq=False)
class Cleaning:
    method: str
    coefficients: FloatArray  # (n_template,): the change in the field for one rms of each template
    modes: FloatArray  # (n_mode, n_pixel): the masked maps that were removed, orthonormal on the sphere
    gain: FloatArray  # (n_template, n_mode): from a masked field's amplitudes of those to the coefficients


def _whitening(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """The matrix (n, n_independent) that makes `columns` (n_pixel, n) orthonormal under `weights` of unit sum."""
    values, vectors = np.linalg.eigh((columns.T * weights) @ columns)
    independent = values > _COLLINEAR * values[-1]
    return vectors[:, independent] / np.sqrt(values[independent])


def _link(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """f and its slope: x itself, but positive however far the tail of a template takes x."""
    slope = np.exp(np.minimum(x - _KNEE, 0) / (_KNEE - _FLOOR))
    return np.where(x > _KNEE, x, _FLOOR + (_KNEE - _FLOOR) * slope), slope


def _fit_modulation(density: FloatArray, basis: FloatArray, weights: FloatArray) -> FloatArray:
    """The a (1 + n,) for which f = link(a_0 + `basis` a) is likeliest, if the variance of `density` goes as f."""
    design = np.column_stack([np.ones(density.size), basis])

    def cost(amplitudes: FloatArray) -> float:
        factor = _link(design @ amplitudes)[0]
        return float(weights @ (factor - density * np.log(factor)))

    amplitudes = np.eye(design.shape[1])[0]
    for _ in range(100):  # Fisher scoring
        factor, slope = _link(design @ amplitudes)
        information = (design.T * (weights * slope**2 / factor)) @ design
        step = np.linalg.solve(information, design.T @ (weights * slope * (density / factor - 1)))
        before = cost(amplitudes)
        while cost(amplitudes + step) > before and np.abs(step).max() > 1e-9:
            step /= 2
        amplitudes = amplitudes + step
        if np.abs(step).max() < 1e-6:
            return amplitudes
    raise InputError("the fit of its templates does not converge; mask their extreme pixels, or use cleaning: additive")


def _multiplicative(delta: FloatArray, basis: FloatArray, weights: FloatArray) -> tuple[FloatArray, ...]:
    """f, the amplitudes of the orthonormal `basis` (n_pixel, n), and that basis with any column that the fit adds.

    A strong modulation is rarely linear. Then the square of the linear fit becomes one more template.
    """
    density = np.maximum(1 + delta, 0.0)
    amplitudes = _fit_modulation(density, basis, weights)
    square = (basis @ amplitudes[1:]) ** 2 / 2
    square -= weights @ square + basis @ (basis.T @ (weights * square))
    if (rms := np.sqrt(weights @ square**2)) > _VISIBLE_CURVATURE:
        basis = np.column_stack([basis, square / rms])
        amplitudes = _fit_modulation(density, basis, weights)
    return _link(amplitudes[0] + basis @ amplitudes[1:])[0], amplitudes[1:], basis


def cleaned(
    weighted_map: FloatArray, footprint: Footprint, templates: Sequence[Template], method: str, where: str
) -> tuple[FloatArray, Footprint, Cleaning]:
    """The masked field and its footprint without the templates, and what was taken out."""
    inside = footprint.mask > 0
    mask, field = footprint.mask[inside], weighted_map[inside] / footprint.mask[inside]
    if mask.size < _PIXELS_PER_TEMPLATE * len(templates):
        raise InputError(f"{where}: {len(templates)} templates are too many for a mask of {mask.size} pixels")
    weights, columns = mask**2 / (mask @ mask), np.array([each.values[inside] for each in templates], float).T
    whitening = _whitening(columns, weights)
    if repeats := len(templates) - whitening.shape[1]:
        log.info("%s: %d of its templates are combinations of others, and share their coefficients.", where, repeats)
    basis, result = columns @ whitening, np.zeros_like(weighted_map)
    if method == "additive":
        amplitudes = basis.T @ (weights * field)
        result[inside] = mask * (field - basis @ amplitudes)
    else:
        try:
            modulation, amplitudes, basis = _multiplicative(field, basis, weights)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if weak := np.count_nonzero(modulation < _KNEE):
            log.warning(
                "%s: its templates leave under %.0f%% of the galaxies in %d pixels, which are then very noisy and "
                "poorly fitted; mask them.",
                where, 100 * _KNEE, weak,
            )  # fmt: skip
        completeness = footprint.completeness[inside]
        mean_density = np.average(1 + field, weights=completeness)
        factor = np.ones_like(weighted_map)
        factor[inside] = modulation / np.average(modulation, weights=completeness)
        result[inside] = mask * ((1 + field) / (mean_density * factor[inside]) - 1)
        footprint = replace(footprint, completeness=footprint.completeness * factor)

    norm = np.sqrt(4 * np.pi * np.mean(footprint.mask**2))
    modes = np.zeros((basis.shape[1], inside.size), np.float32)
    modes[:, inside] = basis.T * mask / norm
    to_templates = np.pad(whitening, [(0, 0), (0, basis.shape[1] - whitening.shape[1])])
    return result, footprint, Cleaning(method, to_templates @ amplitudes, modes, to_templates / norm)
