"""Fits of the model to tree-level mocks, whose truth is known."""

from collections.abc import Mapping

import numpy as np
import pyccl as ccl
from scipy.interpolate import CubicSpline

from ..arrays import FloatArray
from ..dataset.model import Dataset
from ..gaussian import Gaussian
from ..likelihood.fitting import best_fit
from ..theory.bias import Model, TracerModel
from ..theory.cosmology import AMPLITUDES, make_cosmology
from ..theory.templates import Projector
from .settings import MockSettings
from .truth import COSMOLOGY

_AMPLITUDE_STEPS = np.array([0.4, 0.6, 0.8, 1.0, 1.2, 1.5, 1.9])  # times the true sigma8


class MockFits:
    """The likelihood's own templates, interpolated in sigma8; the rest of the cosmology is the truth."""

    def __init__(self, dataset: Dataset, settings: MockSettings) -> None:
        params = settings.params
        free = {name: frozenset(p for p in ("b2", "bs") if f"{name}_{p}" in params) for name in dataset.tracers}
        projector = Projector(dataset, Model(tracers={name: TracerModel(each) for name, each in free.items()}))

        def cosmology(**amplitude: float) -> ccl.Cosmology:
            shape = {name: params[name] for name in COSMOLOGY if name in params and name not in AMPLITUDES}
            return make_cosmology(
                shape | amplitude,
                z_max=projector.z_max,
                cmb_lensing=projector.cmb_lensing,
                transfer_function=settings.transfer_function,
            )

        sigma8 = params.get("sigma8") or float(ccl.sigma8(cosmology(A_s=params["A_s"])))
        templates = [projector(cosmology(sigma8=step * sigma8)) for step in _AMPLITUDE_STEPS]
        self._coefficients = templates[0].coefficients
        self._values = CubicSpline(_AMPLITUDE_STEPS * sigma8, [each.values for each in templates])
        self._is_fsb, self._truth = dataset.is_kind("fsb"), params | {"sigma8": sigma8}
        samples = [name for name, tracer in dataset.tracers.items() if tracer.nz]
        self._linear = [f"{name}_b1" for name in samples]
        self._nonlinear = [f"{name}_{each}" for name in samples for each in sorted(free[name])]
        in_fsb = {name for block in dataset.blocks if block.statistic.filters for name in block.statistic.tracers}
        self._linear_in_fsb = [f"{name}_b1" for name in samples if name in in_fsb]

    def predict(self, params: Mapping[str, float]) -> FloatArray:
        params = {**self._truth, **params}
        return self._coefficients(params) @ self._values(params["sigma8"])

    def _pulls(
        self, values: FloatArray, covariance: FloatArray, rows: np.ndarray, names: list[str]
    ) -> dict[str, float]:
        gaussian = Gaussian(values[rows], covariance[np.ix_(rows, rows)])
        start = {name: self._truth[name] for name in names}
        best, errors = best_fit(gaussian, lambda params: self.predict(params)[rows], start)
        return {name: (best[name] - start[name]) / errors[name] for name in names}

    def pulls(self, values: FloatArray, covariance: FloatArray) -> dict[str, float]:
        """Best fit less truth, over the quoted error."""
        found: dict[str, float] = {}
        for label, rows, names in (("C_ell", ~self._is_fsb, self._linear), ("FSB", self._is_fsb, self._linear_in_fsb)):
            if rows.any():
                pulls = self._pulls(values, covariance, rows, names)
                found |= {f"{name} ({label} alone)": pull for name, pull in pulls.items()}
        if self._is_fsb.any() and not self._is_fsb.all():
            joint = self._pulls(values, covariance, np.full(values.size, True), ["sigma8", *self._linear])
            found["sigma8 (joint)"] = joint["sigma8"]
        return found

    def nonlinear_bias_pulls(self, values: FloatArray, covariance: FloatArray) -> dict[str, float]:
        """With every bias free at the true cosmology; empty unless the mocks have b2 or bs."""
        if not (self._nonlinear and self._is_fsb.any()):
            return {}
        return self._pulls(values, covariance, np.full(values.size, True), self._linear + self._nonlinear)
