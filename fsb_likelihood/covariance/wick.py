"""Full-sky covariance terms that follow from Wick's theorem, for any fields and filters."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ..core.statistic import Leg, Statistic
from ..core.triangles import Quadrature
from ..estimator.separable import Separable
from ..runtime.arrays import FloatArray, IntArray

FieldSpectra = Callable[[str, str], FloatArray]


class Wick:
    def __init__(self, quadrature: Quadrature, filters: FloatArray, edges: IntArray, spectra: FieldSpectra) -> None:
        self.quadrature, self.filters, self.edges, self.spectra = quadrature, filters, edges, spectra

    def orders(self, product: Leg | Statistic) -> list[tuple[str, FloatArray, str, FloatArray]]:
        """The two filtered fields with their weights, taken both ways round."""
        (a, b), (first, second) = product.tracers[:2], self.filters[list(product.filters)]
        return [(a, first, b, second), (b, second, a, first)]

    def _band_rows(self, functions: FloatArray) -> FloatArray:
        """The band averages of f_ell P_ell(mu), with shape (..., n_band, n_node)."""
        legendre = self.quadrature.legendre
        rows = np.zeros((*functions.shape[:-1], self.edges.size - 1, legendre.shape[1]))
        for band, (start, stop) in enumerate(zip(self.edges[:-1], self.edges[1:], strict=True)):
            if functions[..., start:stop].any():
                rows[..., band, :] = functions[..., start:stop] @ legendre[start:stop] / (stop - start)
        return rows

    def product_correlation(self, first: Leg, second: Leg) -> FloatArray:
        """The correlation function of two filtered products of Gaussian fields."""
        a, w_a, b, w_b = self.orders(first)[0]
        correlation = self.quadrature.correlation
        terms = [
            correlation(w_a * w_c * self.spectra(a, c)) * correlation(w_b * w_d * self.spectra(b, d))
            for c, w_c, d, w_d in self.orders(second)
        ]
        return terms[0] + terms[1]

    def n222(self, first: Statistic, second: Statistic) -> FloatArray:
        """Each FSB's unfiltered field pairs with a filtered field of the other."""
        block = np.zeros((self.edges.size - 1,) * 2)
        for (a, w_a, b, w_b), (c, w_c, d, w_d) in product(self.orders(first), self.orders(second)):
            if np.any(shared := w_b * w_d * self.spectra(b, d)):
                left = self._band_rows(w_c * self.spectra(first.tracers[2], c))
                right = self._band_rows(w_a * self.spectra(second.tracers[2], a))
                block += self.quadrature.couple(left, self.quadrature.correlation(shared), right)
        return block

    def n32(self, fsb: Statistic, cl: Statistic, bispectrum: Callable[[tuple[str, ...]], Separable]) -> FloatArray:
        """A filtered field pairs with one field of the spectrum, and the other three form a bispectrum."""
        block = np.zeros((self.edges.size - 1,) * 2)
        for count, (a, w_a, b, w_b), (y, z) in self.n32_terms(fsb, cl):
            shape = bispectrum((z, b, fsb.tracers[2]))
            middle = np.einsum("ijk,jm->mki", shape.coefficients, self.quadrature.correlation(w_b * shape.functions))
            paired = self._band_rows(w_a * self.spectra(a, y) * shape.functions)
            right = (middle @ paired.transpose(2, 0, 1)) * self.quadrature.weights[:, None, None]
            block += count * np.tensordot(self._band_rows(shape.functions), right, axes=([2, 0], [0, 1]))
        return block

    def n32_terms(
        self, fsb: Statistic, cl: Statistic
    ) -> list[tuple[int, tuple[str, FloatArray, str, FloatArray], tuple[str, ...]]]:
        """The distinct ones among the four pairings, each with the number of times that it occurs."""
        square = fsb.tracers[0] == fsb.tracers[1] and fsb.filters[0] == fsb.filters[1]
        orders, pairs = self.orders(fsb)[: 1 if square else 2], sorted({cl.tracers, cl.tracers[::-1]})
        return [(4 // (len(orders) * len(pairs)), order, pair) for order, pair in product(orders, pairs)]
