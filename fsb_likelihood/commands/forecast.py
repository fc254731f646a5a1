"""Fisher errors with and without the FSB."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from getdist.gaussian_mixtures import GaussianND

from ..likelihood.fitting import fisher_matrix, slopes
from ..plots.canvas import save_figure
from ..plots.posteriors import triangle_figure
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..runtime.files import atomic_path, check_output
from ..runtime.markdown import markdown_table
from .cobaya_model import CobayaModel

_STEP = 0.02  # of the prior's standard deviation


def parameter_covariances(model: CobayaModel) -> dict[str, FloatArray]:
    """For each choice of points. Every prior counts as a Gaussian of the same variance."""
    if not model.point:
        raise InputError("a forecast needs parameters that have priors")
    widths = np.array([prior.std() for prior in model.priors.values()])
    steps = dict(zip(model.point, _STEP * widths, strict=True))
    inside = {
        name: float(np.clip(model.point[name], *(prior.support() + steps[name] * np.array([1, -1]))))
        for name, prior in model.priors.items()
    }
    derivatives, analysis = slopes(model.predict, inside, steps), model.likelihood.analysis
    matrices = {
        {"cl": "C_ell", "fsb": "FSB"}[kind]: fisher_matrix(gaussian, derivatives[rows])
        for kind, (rows, gaussian) in analysis.parts.items()
    }
    if len(matrices) > 1:
        matrices = {"C_ell": matrices["C_ell"], "C_ell + FSB": fisher_matrix(analysis.gaussian, derivatives)}
    scale = np.outer(widths, widths)
    return {label: scale * np.linalg.inv(scale * each + np.eye(widths.size)) for label, each in matrices.items()}


def write_covmat(path: Path, names: list[str], covariances: Mapping[str, FloatArray]) -> None:
    """The covariance from all the points, as a proposal for Cobaya's mcmc."""
    matrix = list(covariances.values())[-1]
    with atomic_path(path) as partial:
        np.savetxt(partial, (matrix + matrix.T) / 2, header=" ".join(names))


def forecast(config: Path, output: Path, covmat: Path | None, values: Mapping[str, float], overwrite: bool) -> str:
    """Draw the ellipses, and return the table."""
    for path in filter(None, (output, covmat)):
        check_output(path, overwrite=overwrite)
    model = CobayaModel(config, values)
    covariances, names = parameter_covariances(model), list(model.point)
    labels = [model.model.parameterization.labels()[name] for name in names]
    centre = np.array(list(model.point.values()))
    ellipses = {label: GaussianND(centre, each, names=names, labels=labels) for label, each in covariances.items()}
    save_figure(triangle_figure(ellipses, names), output)
    if covmat:
        write_covmat(covmat, names, covariances)
    errors = np.sqrt([np.diag(each) for each in covariances.values()]).T
    rows = [
        [name, *(f"{number:.4g}" for number in (model.point[name], model.priors[name].std(), *row))]
        for name, row in zip(names, errors, strict=True)
    ]
    return markdown_table(["Parameter", "Value", "Prior", *covariances], rows)
