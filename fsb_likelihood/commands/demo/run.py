"""The demo's steps, each a command that a user would type."""

import contextlib
import logging
from pathlib import Path

from ...likelihood.chains import load_chain
from ...measurement.measure import measure
from ...plots.canvas import save_figure
from ...plots.posteriors import triangle_figure
from ...runtime.errors import InputError
from ...runtime.files import check_output, write_text
from ...runtime.markdown import markdown_table
from ...runtime.quiet import quiet
from ..init.run import Request, init
from ..plot import plot
from ..predict import write_prediction
from ..report.run import report
from .sampling import sample
from .survey import measurement_text, write_survey

log = logging.getLogger(__name__)

_MEASURE, _DATA, _BEST_FIT = Path("measure.yaml"), Path("lrg.sacc.fits"), Path("best_fit.fits")
_RUNS = {"C_ell": (Path("run_cl.yaml"), ["cl"]), "C_ell + FSB": (Path("run.yaml"), ["cl", "fsb"])}
_SHOWN = ("sigma8", "lrg_b1", "lrg_b2")
# The mock has no magnification and an exact n(z). Its neutrinos' mass is too small to see, and costs runs of CAMB.
_KNOWN = {"lrg_s": 0.4, "lrg_dz": 0.0, "m_nu": 0.0}
_SAMPLES = 900
_SAMPLER = {  # a short chain that repeats
    "Rminus1_stop": 0.1,
    "Rminus1_cl_stop": 0.5,
    "learn_every": _SAMPLES // 2,
    "seed": 0,
    "measure_speeds": False,
    "output_every": "1s",
}


def _results(roots: dict[str, str], truth: dict[str, float]) -> str:
    chains = {label: load_chain(root) for label, root in roots.items()}
    save_figure(triangle_figure(chains, _SHOWN, truth), Path("plots/triangle.png"))
    rows, both = [], chains["C_ell + FSB"]
    for name in _SHOWN:
        posteriors = [f"{chain.mean(name):.3f} +- {chain.std(name):.3f}" for chain in chains.values()]
        pull = (both.mean(name) - truth[name]) / both.std(name)
        rows.append([name, *posteriors, f"{truth[name]:.3f}", f"{pull:+.1f} sigma"])
    return markdown_table(["Parameter", *chains, "Truth", "Difference"], rows)


def _analyse() -> str:
    log.info("1/5 Making a mock of luminous red galaxies and CMB lensing.")
    write_text(_MEASURE, measurement_text())
    with quiet(logging.INFO):
        truth = write_survey(Path())

    log.info("2/5 Measuring it: fsb measure %s", _MEASURE)
    with quiet(logging.INFO):
        measure(_MEASURE, overwrite=True)

    log.info("3/5 Writing the analysis, with and without the FSB: fsb init %s --free sigma8 --set ...", _DATA)
    for path, use in _RUNS.values():
        init(Request(_DATA, path, free=["sigma8"], values=_KNOWN, use=use, sampler=_SAMPLER), overwrite=True)

    log.info("4/5 Sampling both: cobaya-run run.yaml")
    roots = {label: f"chains/{path.stem}" for label, (path, _) in _RUNS.items()}
    runs = {path: roots[label] for label, (path, _) in _RUNS.items()}
    sample(runs, _SAMPLES, show_progress=log.isEnabledFor(logging.INFO))

    log.info("5/5 Drawing: fsb report run.yaml")
    with quiet(logging.INFO):
        summary = report(Path("run.yaml"), Path("report"), overwrite=True)
        write_prediction(Path("run.yaml"), _BEST_FIT, {}, "chains/run", overwrite=True)
        plot(_DATA, [_BEST_FIT], [], [], Path("plots"), overwrite=True)
    return "\n\n".join(["", _results(roots, truth), *summary.checks])


def demo(folder: Path, overwrite: bool) -> str:
    if folder.is_dir() and any(folder.iterdir()) and not overwrite:
        raise InputError(f"{folder} is not empty; pass --force to write into it, or choose another --output")
    check_output(folder / _MEASURE, overwrite=True)
    with contextlib.chdir(folder):
        summary = _analyse()
    return f"{summary}\n\nSee {folder / 'plots/triangle.png'} and {folder / 'report/report.md'}."
