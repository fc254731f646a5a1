"""The prediction as a polynomial in the nuisance parameters: a sum of templates, each times a monomial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import FloatArray
from .bias import Monomial
from .model import Model
from .radial import Factor


def _affine(factor: Factor, model: Model) -> tuple[float, float]:
    """The scale and offset that turn a parameter into its factor."""
    tracer, parameter = factor
    if parameter == "s":
        return 5.0, -2.0
    if expansion := model.of(tracer).linearised.get(parameter):
        return 1.0, -expansion.centre
    return 1.0, 0.0


class Monomials:
    """Products of factors. A parameter's factor is itself, but for 5 s - 2 and for a linearised one's distance
    from its centre.
    """

    def __init__(self, monomials: Sequence[Monomial], model: Model) -> None:
        factors = sorted({factor for monomial in monomials for factor in monomial})
        self.factors, self.names = factors, [f"{tracer}_{parameter}" for tracer, parameter in factors]
        self.scales, self.offsets = np.array([_affine(factor, model) for factor in factors]).T
        self.places = np.full((len(monomials), max(map(len, monomials))), -1)  # among the factors; -1 pads with ones
        for row, monomial in zip(self.places, monomials, strict=True):
            row[: len(monomial)] = list(map(factors.index, monomial))

    def __call__(self, params: Mapping[str, float]) -> FloatArray:
        """The value of each monomial."""
        factors = self.scales * [params[name] for name in self.names] + self.offsets
        return np.append(factors, 1.0)[self.places].prod(axis=1)


@dataclass(frozen=True)
class Templates:
    """One cosmology's prediction, for any values of the nuisance parameters."""

    coefficients: Monomials
    values: FloatArray  # (n_monomial, n_point)

    def predict(self, params: Mapping[str, float]) -> FloatArray:
        return self.coefficients(params) @ self.values
