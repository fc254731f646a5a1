"""A Cobaya input file, opened for predictions rather than for sampling."""

import logging
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from cobaya.model import get_model
from cobaya.yaml import InputSyntaxError, yaml_load

from ..components.likelihood import FSBLikelihood
from ..readers.text import read_text
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, suggestion
from ..runtime.files import PathLike, existing_file

_MODEL_BLOCKS = ("theory", "likelihood", "params", "prior", "packages_path")


class CobayaModel:
    """`values` replace fixed parameters, and the reference values of sampled ones."""

    def __init__(self, name: PathLike, values: Mapping[str, float]) -> None:
        path = existing_file(name)
        try:
            info = yaml_load(read_text(path), file_name=str(path))
        except InputSyntaxError as error:
            raise InputError(str(error)) from error
        if not isinstance(info, dict) or not isinstance(info.get("params"), dict) or "likelihood" not in info:
            raise InputError(f"{path}: is not an input file for cobaya-run, with likelihood and params")
        for key, value in values.items():
            if key not in info["params"]:
                raise InputError(f"{path}: has no parameter {key!r}. {suggestion(key, info['params'])}")
            if not (isinstance(info["params"][key], dict) and "prior" in info["params"][key]):
                info["params"][key] = value
        self.model = get_model({key: info[key] for key in _MODEL_BLOCKS if key in info}, debug=logging.WARNING)

        found = [each for each in self.model.likelihood.values() if isinstance(each, FSBLikelihood)]
        if len(found) != 1:
            raise InputError(f"{path}: needs exactly one FSBLikelihood, but has {len(found)}")
        self.likelihood, prior = found[0], self.model.prior
        self.priors: dict[str, Any] = dict(zip(prior.params, prior.pdf, strict=True))
        self.point = {
            key: values.get(key, _central(reference, self.priors[key]))
            for key, reference in zip(prior.params, prior.ref_pdf, strict=True)
        }

    def predict(self, point: Mapping[str, float]) -> FloatArray:
        """The kept points, given the sampled parameters."""
        if not math.isfinite(self.model.loglike(dict(point), return_derived=False)):
            raise InputError(f"there is no prediction at {dict(point)}")
        return self.likelihood.prediction(self.model.provider.params)


def _central(reference: Any, prior: Any) -> float:
    if isinstance(reference, Real) and math.isfinite(reference):
        return float(reference)
    return float((reference if hasattr(reference, "median") else prior).median())
