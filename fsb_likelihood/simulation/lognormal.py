"""Lognormal galaxy fields (Coles and Jones 1991): cheap skies with heavy tails, for tests of the covariance."""

import numpy as np

from ..core.triangles import Quadrature
from ..estimator.transforms import Transforms, matrix_root, mix_alm, white_alm
from ..runtime.arrays import BoolArray, FloatArray
from ..runtime.errors import InputError


class LognormalFields:
    """Maps with the `spectra` (n_ell, n_field, n_field).

    A sample is exp(G - <G^2> / 2) - 1 for a Gaussian field G, and any other field is G itself. So the correlation
    function of G is ln(1 + xi) between two samples, and xi otherwise.
    """

    def __init__(self, transforms: Transforms, spectra: FloatArray, is_sample: BoolArray) -> None:
        self._transforms, self._is_sample = transforms, is_sample
        quadrature, both = Quadrature(transforms.lmax), np.outer(is_sample, is_sample)
        correlations = quadrature.correlation(spectra.transpose(1, 2, 0))
        if correlations[both].min() <= -1:
            raise InputError("no lognormal field has such strong clustering; use a lower nside or a broader n(z)")
        correlations[both] = np.log1p(correlations[both])
        self._root = matrix_root(quadrature.spectrum(correlations).transpose(2, 0, 1))
        self._variances = quadrature.modes @ (self._root**2).sum(axis=2)

    def draw(self, rng: np.random.Generator) -> list[FloatArray]:
        """The map (n_pixel,) of each field."""
        alms = mix_alm(self._root, [white_alm(self._transforms.lmax, rng) for _ in self._is_sample])
        fields = zip(map(self._transforms.synthesis, alms), self._variances, self._is_sample, strict=True)
        return [np.expm1(field - variance / 2) if is_sample else field for field, variance, is_sample in fields]
