"""The page and its pictures."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from getdist import MCSamples
from matplotlib.figure import Figure

from ...components.cobaya_model import CobayaModel
from ...components.linearised import errors_of, parameter_covariances
from ...components.run_file import MODEL_BLOCKS, chain_root, read_run
from ...likelihood.chains import beside, burn_in, check_parameters, load_chain
from ...likelihood.goodness import Goodness
from ...likelihood.parameters import chain_name
from ...plots.canvas import save_figure
from ...plots.data import data_figure
from ...plots.posteriors import marginals_figure, triangle_figure
from ...runtime.errors import InputError
from ...runtime.files import check_output, write_text
from ...runtime.markdown import escaped, markdown_table
from ...runtime.quiet import quiet
from .fit import Fit, fit_flags, fit_of
from .posteriors import Convergence, Posterior, chain_flags, convergence_of, posteriors_of

_PAGE, _PICTURES = "report.md", ("posteriors.png", "triangle.png", "best_fit.png")
_MOST_IN_TRIANGLE = 7


@dataclass(frozen=True)
class Summary:
    """The page's gist, for a terminal."""

    table: str
    checks: list[str]
    page: Path

    def __str__(self) -> str:
        return "\n\n".join([self.table, *self.checks, f"Wrote {self.page}."])


def _model_flags(model: CobayaModel, info: Mapping[str, Any], root: str) -> Iterator[str]:
    if blinded := model.analysis.dataset.blinded:
        yield f"The data are BLINDED: {' and '.join(blinded)}, and what follows from them, are off by a hidden amount."
    stored = beside(root, "input.yaml")
    if "post" not in info and "version" not in info and stored.is_file():
        before = read_run(stored)
        if edited := [key for key in MODEL_BLOCKS[:-1] if before.get(key) != info.get(key)]:
            yield f"The run file's {' and '.join(edited)} changed after the chain ran. This page is on the chain's."
    if warning := model.amplitude_warning():
        yield warning


def _with_error(mean: float, error: float) -> str:
    """To two digits of the error."""
    exponent = int(np.floor(np.log10(error)))
    if -5 < exponent < 4:
        decimals = max(1 - exponent, 0)
        return f"{mean:.{decimals}f} +- {error:.{decimals}f}"
    return f"{mean:.3e} +- {error:.1e}"


def _posterior_table(posteriors: list[Posterior], shown: Callable[[str], str] = escaped) -> str:
    rows = [[shown(each.name), _with_error(each.mean, each.error), each.prior_text, each.flag] for each in posteriors]
    return markdown_table(["Parameter", "Posterior", "Prior", "Flag"], rows)


def _convergence_text(root: str, convergence: Convergence) -> str:
    text = f"Every sampled parameter has at least {convergence.effective_samples:.0f} effective samples."
    if convergence.r_minus_1 is not None:
        text = f"R-1 = {convergence.r_minus_1:.3f}. {text}"
    return f"{text} The first {burn_in(root):.0%} of each chain is dropped." if burn_in(root) else text


def _goodness_table(fit: Fit) -> str:
    def row(label: str, each: Goodness) -> list[str]:
        p_value = "" if np.isnan(each.p_value) else f"{each.p_value:.2g}"
        return [escaped(label), str(each.points), f"{each.chi2:.1f}", f"{each.degrees:.1f}", p_value]

    entries = (
        {"All": fit.whole} | {f"{label}, fitted alone": each for label, each in fit.alone.items()} | fit.statistics
    )
    header = ["Points of", "Number", "Chi-squared", "Degrees of freedom", "p-value"]
    return markdown_table(header, [row(*entry) for entry in entries.items()])


def _gain_text(model: CobayaModel, fit: Fit, names: list[str]) -> str:
    covariances = parameter_covariances(model, fit.linear)
    if len(covariances) < 2:
        return f"This run fits only {'C_ell' if 'C_ell' in covariances else 'the FSB'}, so there is no comparison."
    rows = [
        [escaped(chain_name(name)), f"{without:.2g}", f"{both:.2g}", f"{without / both:.2f}"]
        for name, (without, both) in errors_of(covariances, fit.linear).items()
        if chain_name(name) in names or without > 1.1 * both
    ]
    table = markdown_table(["Parameter", *covariances, "Gain"], rows)
    return f"Errors from the Fisher matrix at the best fit, priors included.\n\n{table}"


def _pictures(
    model: CobayaModel, samples: MCSamples, posteriors: list[Posterior], names: list[str], fit: Fit
) -> list[Figure]:
    kept = model.analysis.dataset
    return [
        marginals_figure(samples, {each.name: each.prior for each in posteriors}),
        triangle_figure({"Posterior": samples}, names[:_MOST_IN_TRIANGLE]),
        data_figure(kept, {"Best fit": replace(kept, values=fit.prediction)}),
    ]


def report(config: Path, folder: Path | None, overwrite: bool) -> Summary:
    """Write the page, and return its summary. The model is the one that Cobaya stored with the chain."""
    info = read_run(config)
    is_stored = config.name.endswith(".updated.yaml")
    root = str(config).removesuffix(".updated.yaml") if is_stored else chain_root(info, config)
    if not beside(root, "updated.yaml").is_file():
        raise InputError(f"there is no chain at {root}; run `cobaya-run {config}` first, from this directory")
    samples, folder = load_chain(root), folder or Path(root + ("report" if root.endswith("/") else "_report"))
    with quiet(logging.WARNING):
        model = CobayaModel(beside(root, "updated.yaml"), {})
    check_parameters(samples.getParamNames().list(), list(model.point), root)
    for name in (_PAGE, *_PICTURES):
        check_output(folder / name, overwrite=overwrite, inputs=[config, *model.files])

    posteriors = posteriors_of(model, samples)
    convergence = convergence_of(root, samples, posteriors)
    fit = fit_of(model, {name: samples[name][np.argmin(samples.loglikes)] for name in model.point})
    main = [each for each in posteriors if each.role != "marginalised" or each.name.endswith(("_b1", "_b2"))]
    names = [each.name for each in main if each.role != "derived"]
    flags = [*_model_flags(model, info, root), *chain_flags(posteriors, convergence), *fit_flags(fit)]
    for name, figure in zip(_PICTURES, _pictures(model, samples, posteriors, names, fit), strict=True):
        save_figure(figure, folder / name, blinded=bool(model.analysis.dataset.blinded))

    verdict = f"Chi-squared is {fit.whole.chi2:.1f} for {fit.whole.degrees:.1f} degrees of freedom"
    verdict += "." if np.isnan(fit.whole.p_value) else f" (p = {fit.whole.p_value:.2g})."
    sections = [
        f"# Report on {escaped(config.name)}" + " (BLINDED)" * bool(model.analysis.dataset.blinded),
        f"The data are {escaped(model.analysis.path)}, and the chain is {escaped(root)}.",
        "\n".join(f"- **Flag:** {escaped(flag)}" for flag in flags) or "Nothing is flagged.",
        "## Posteriors",
        "Means and standard deviations. The prior decides where it gives over half of the precision.",
        _posterior_table(posteriors),
        f"![Each posterior, with its prior dashed]({_PICTURES[0]})",
        f"![The main parameters together]({_PICTURES[1]})",
        "## Convergence",
        _convergence_text(root, convergence),
        "## Goodness of fit",
        f"{verdict} Each parameter counts as far as the data, and not its prior, determine it. "
        "A good fit does not show that the amplitude is unbiased.",
        _goodness_table(fit),
        f"![The data and the best fit]({_PICTURES[2]})",
        "## What the FSB adds",
        _gain_text(model, fit, names),
    ]
    write_text(folder / _PAGE, "\n\n".join(sections) + "\n")
    checks = [f"{_convergence_text(root, convergence)}\n{verdict}", *(f"Flag: {flag}" for flag in flags)]
    return Summary(_posterior_table(main, str), checks, folder / _PAGE)
