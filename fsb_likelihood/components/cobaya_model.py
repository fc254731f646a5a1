"""A Cobaya run's model, opened for predictions rather than for sampling."""

import logging
import math
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.input import update_info
from cobaya.model import get_model

from ..likelihood.advice import amplitude_warning
from ..likelihood.marginal.newton import NoFit
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, suggestion
from ..runtime.files import PathLike
from .likelihood import FSBLikelihood
from .run_file import MODEL_BLOCKS, read_run
from .surroundings import drivers


class CobayaModel:
    """`run` is a file for cobaya-run, or its content.

    `values` replace fixed parameters, the reference values of sampled ones, and the best fit of marginalised ones.
    """

    def __init__(self, run: PathLike | Mapping[str, Any], values: Mapping[str, float]) -> None:
        info, where = (run, "the run") if isinstance(run, Mapping) else (read_run(run), str(run))
        if not isinstance(info.get("likelihood"), Mapping):
            raise InputError(f"{where}: has no likelihood; for a run of `post`, give its chain's updated.yaml")
        blocks = {key: info[key] for key in MODEL_BLOCKS if key in info}
        if values:
            blocks = _with_fixed_values(blocks, values)
        self.model = get_model(blocks, debug=logging.WARNING)

        found = [each for each in self.model.likelihood.values() if isinstance(each, FSBLikelihood)]
        if len(found) != 1:
            raise InputError(f"{where}: needs exactly one FSBLikelihood, but has {len(found)}")
        self.likelihood, prior = found[0], self.model.prior
        self.analysis = self.likelihood.analysis
        self.files = [self.analysis.path, *([] if isinstance(run, Mapping) else [Path(run)])]
        self.priors: dict[str, Any] = dict(zip(prior.params, prior.pdf, strict=True))  # of the sampled parameters
        self.point = {
            key: values.get(key, _central(reference, self.priors[key]))
            for key, reference in zip(prior.params, prior.ref_pdf, strict=True)
        }
        self._held = {name: value for name, value in values.items() if name in self.analysis.priors}
        self._check_settable(values, where)

    def _check_settable(self, values: Mapping[str, float], where: str) -> None:
        params = self.model.parameterization
        known = {*self.point, *params.input_params(), *params.constant_params(), *self.analysis.priors}
        for name in values:
            if name in params.derived_params() and name not in known:
                raise InputError(f"{where}: {name} is derived; set the parameters that it follows from")
            if name not in known:
                raise InputError(f"{where}: has no parameter {name!r}. {suggestion(name, known)}")

    @property
    def labels(self) -> dict[str, str]:
        """In LaTeX, by the names that the chain has."""
        return self.model.parameterization.labels()

    def amplitude_warning(self) -> str | None:
        """The likelihood's own, for a model that biases the amplitude."""
        return amplitude_warning(self.analysis, lambda name: drivers(self.model, name))

    def _move_to(self, point: Mapping[str, float]) -> dict[str, float]:
        """Compute the templates at the sampled parameters in `point`. Returns all of the model's inputs."""
        sampled = {name: point[name] for name in self.point}
        if not math.isfinite(self.model.loglike(sampled, return_derived=False)):
            raise InputError(f"there is no prediction at {sampled}")
        return dict(self.model.provider.params)

    def completed(self, point: Mapping[str, float]) -> dict[str, float]:
        """The sampled parameters of `point`, then the marginalised ones at their best fit there."""
        try:
            best = self._held | self.likelihood.best_fit(self._move_to(point) | self._held, held=self._held)
        except NoFit as reason:
            raise InputError(str(reason)) from None
        return {name: point[name] for name in self.point} | {name: best[name] for name in self.analysis.priors}

    def predict(self, point: Mapping[str, float]) -> FloatArray:
        """The kept points, given the sampled and the marginalised parameters."""
        params = self._move_to(point) | {name: point[name] for name in self.analysis.priors}
        return self.likelihood.templates.predict(params)

    @property
    def has_other_terms(self) -> bool:
        """Whether there is a `prior:` block, or another likelihood."""
        return bool(self.model.prior.external) or len(self.model.likelihood) > 1

    def log_other_terms(self, point: Mapping[str, float]) -> float:
        """The log of the `prior:` block and of the other likelihoods."""
        posterior = self.model.logposterior({name: point[name] for name in self.point}, return_derived=False)
        if not math.isfinite(posterior.logpost):
            raise InputError(f"the priors or likelihoods rule out {dict(point)}; choose another point with --set")
        is_other = [each is not self.likelihood for each in self.model.likelihood.values()]
        return float(np.sum(posterior.logpriors[1:]) + np.sum(posterior.loglikes, where=is_other))


def _with_fixed_values(blocks: Mapping[str, Any], values: Mapping[str, float]) -> dict[str, Any]:
    """Cobaya first spells out shorthands, `auto_params` and the components' own parameters."""
    params = update_info(blocks, add_aggr_chi2=False)["params"]
    fixed = {name: value for name, value in values.items() if params.get(name, {}).get("value") is not None}
    return {key: block for key, block in blocks.items() if key != "auto_params"} | {"params": params | fixed}


def _central(reference: Any, prior: Any) -> float:
    if isinstance(reference, Real) and math.isfinite(reference):
        return float(reference)
    return float((reference if hasattr(reference, "median") else prior).median())
