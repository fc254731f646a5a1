"""The theory at given parameters, in the format of the data."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..dataset.read import load_sacc
from ..dataset.write import is_hdf5_name, save_sacc
from ..likelihood.chains import best_sample
from ..runtime.files import check_output
from .cobaya_model import CobayaModel

log = logging.getLogger(__name__)


def predict(config: Path, output: Path, values: Mapping[str, float], chain: str | None, overwrite: bool) -> None:
    """Write the points that the likelihood keeps, with their windows and covariance."""
    is_hdf5_name(output)
    check_output(output, overwrite=overwrite)
    model = CobayaModel(config, values)
    best = best_sample(chain, list(model.point)) if chain else {}
    point = model.point | {name: value for name, value in best.items() if name not in values}
    prediction, analysis = model.predict(point), model.likelihood.analysis

    data = load_sacc(analysis.path)
    for row, value in zip(analysis.dataset.rows, prediction, strict=True):
        data.data[row].value = float(value)
    data.keep_indices(np.sort(analysis.dataset.rows))
    save_sacc(data, output)
    log.info("Parameters: %s.", ", ".join(f"{name} = {value:.5g}" for name, value in (point | dict(values)).items()))
    log.info(
        "Wrote %s: chi-squared is %.2f for %d points.", output, analysis.gaussian.chi2(prediction), prediction.size
    )
