"""Bispectra that are sums of products of functions of each multipole."""

from dataclasses import dataclass

import numpy as np

from ..core.statistic import last_multipole, poisson_pairs
from ..core.triangles import KERNELS, Quadrature, placed_terms
from ..runtime.arrays import FloatArray

# Places in the table of functions: S/x, S, S x, then 1, x, x^2, then the spectrum of the Poisson term.
_LINEAR, _VERTEX, _POISSON, _COUNT = 1, 3, 6, 7


@dataclass(frozen=True)
class Separable:
    """b(l1, l2, l3) = the sum of coefficients[i, j, k] functions[i, l1] functions[j, l2] functions[k, l3]."""

    functions: FloatArray  # (n, n_ell)
    coefficients: FloatArray  # (n, n, n)


def shape_functions(signal: FloatArray, poisson_spectrum: FloatArray) -> FloatArray:
    x = (np.arange(signal.size) + 0.5) ** 2
    linear = np.append(0.0, signal[1:])
    return np.array([linear / x, linear, linear * x, np.ones_like(x), x, x**2, poisson_spectrum])


def shape_coefficients(name: str, tracers: tuple[str, ...] = ("", "", "")) -> FloatArray:
    """One of the `KERNELS` on the signal spectrum, `poisson_cl` or `poisson_const`, for `shape_functions`."""
    coefficients = np.zeros((_COUNT,) * 3)
    if name == "poisson_const":
        coefficients[_VERTEX, _VERTEX, _VERTEX] = len(set(tracers)) == 1
    elif name == "poisson_cl":
        for odd in poisson_pairs(tracers):
            coefficients[tuple(_POISSON if leg == odd else _VERTEX for leg in range(3))] += 1
    else:
        for vertex in range(3):
            for coefficient, powers in placed_terms(KERNELS[name], vertex):
                place = tuple(power + (_VERTEX if leg == vertex else _LINEAR) for leg, power in enumerate(powers))
                coefficients[place] += coefficient
    return coefficients


def template_coefficients(tracers: tuple[str, ...] = ("", "", "")) -> FloatArray:
    """The coefficients of each of `TRANSFER_TEMPLATES`."""
    names = ("tree", "quadratic", "tidal", "poisson_cl", "poisson_const")
    tree, quadratic, tidal, *poisson = (shape_coefficients(name, tracers) for name in names)
    return np.array([tree, quadratic, tidal + quadratic / 3, *poisson])


def separable_fsb(quadrature: Quadrature, shape: Separable, filters: FloatArray) -> FloatArray:
    """The full-sky FSB at every multipole for a pair of filters. Coefficients may have leading axes."""
    first, second = (quadrature.correlation(weights * shape.functions) for weights in filters)
    products = np.tensordot(shape.coefficients, first[:, None] * second[None], axes=([-3, -2], [0, 1]))
    fsb = (quadrature.spectrum(products) * shape.functions).sum(axis=-2)
    fsb[..., sum(map(last_multipole, filters)) + 1 :] = 0.0
    return fsb
