"""A whole analysis of a mock whose truth is known."""

import contextlib
import logging
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import cobaya
import healpy as hp
import numpy as np

from ..likelihood import cuts
from ..likelihood.chains import load_chain
from ..measurement.measure import measure
from ..plots.canvas import save_figure
from ..plots.posteriors import triangle_figure
from ..readers.text import read_yaml
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..runtime.files import atomic_path, check_output, write_text
from ..runtime.markdown import markdown_table
from ..simulation.run import simulate_maps
from .cobaya_model import CobayaModel
from .forecast import parameter_covariances, write_covmat
from .plot import plot
from .predict import predict

log = logging.getLogger(__name__)

_NSIDE = 128
_DENSITY = 2.7e5  # galaxies per steradian
_MEASURE, _RUN, _CHAIN, _BEST_FIT = (Path("measure.yaml"), Path("run.yaml"), "chains/cmass", Path("best_fit.fits"))


def _footprint() -> FloatArray:
    """Two caps that cover a quarter of the sky, much as BOSS does."""
    ra, dec = hp.pix2ang(_NSIDE, np.arange(12 * _NSIDE**2), lonlat=True)
    north, south = (
        (np.abs(ra - 185) < 70) & (np.abs(dec - 30) < 33),
        (np.abs(ra - 180) > 142) & (np.abs(dec - 12) < 20),
    )
    return (north | south).astype(float)


def _make_survey() -> dict[str, float]:
    """Write the maps and n(z), and return the truth."""
    z = np.linspace(0.3, 0.85, 111)
    nz, mask, config = np.exp(-0.5 * ((z - 0.57) / 0.07) ** 2), _footprint(), read_yaml(_MEASURE)
    counts = simulate_maps(config | {"tracers": {"cmass": {"mask": mask, "nz": (z, nz), "nbar": _DENSITY}}})
    for name, values in (("counts.fits", counts["cmass"]), ("mask.fits", mask)):
        with atomic_path(Path(name)) as partial:
            hp.write_map(partial, values, dtype=np.int16, coord="C")
    write_text(Path("nz.txt"), "# z nz\n" + "".join(f"{a:.3f} {b:.6e}\n" for a, b in zip(z, nz, strict=True)))
    return config["simulation"]["params"]


@contextlib.contextmanager
def _without_repeats() -> Iterator[None]:
    """The chain logs the kept points; the steps around it need not."""
    cuts.log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        cuts.log.setLevel(logging.NOTSET)


def _analyse() -> str:
    for path in (_MEASURE, _RUN):
        write_text(path, files(__package__).joinpath(f"demo_{path.name}").read_text(encoding="utf-8"))
    log.info("1/4 Making a CMASS-like mock.")
    truth = _make_survey()
    log.info("2/4 Measuring it: fsb measure %s", _MEASURE)
    measure(_MEASURE, overwrite=True)
    log.info("3/4 Sampling, for a minute or two: cobaya-run %s", _RUN)
    with _without_repeats():
        model = CobayaModel(_RUN, {})
    write_covmat(Path("proposal.covmat"), list(model.point), parameter_covariances(model))
    _, sampler = cobaya.run(str(_RUN), force=True, debug=logging.INFO)
    log.info("4/4 Drawing: fsb predict, fsb plot")
    with _without_repeats():
        predict(_RUN, _BEST_FIT, {}, _CHAIN, overwrite=True)
    plot(Path("cmass.sacc.fits"), [_BEST_FIT], [], [], Path("plots"), overwrite=True)
    samples = load_chain(_CHAIN)
    save_figure(triangle_figure({"C_ell + FSB": samples}, list(truth), truth), Path("plots/triangle.png"))

    rows = []
    for name, value in truth.items():
        mean, error = samples.mean(name), samples.std(name)
        rows.append([name, f"{mean:.3f} +- {error:.3f}", f"{value:.3f}", f"{(mean - value) / error:+.1f} sigma"])
    table = markdown_table(["Parameter", "Posterior", "Truth", "Difference"], rows)
    return f"\n{table}\n\nThe chain reached R-1 = {sampler.Rminus1_last:.3f}."


def demo(folder: Path, overwrite: bool) -> str:
    if folder.is_dir() and any(folder.iterdir()) and not overwrite:
        raise InputError(f"{folder} is not empty; pass --force to write into it, or choose another --output")
    check_output(folder / _MEASURE, overwrite=True)
    with contextlib.chdir(folder):
        summary = _analyse()
    return f"{summary} Pictures are in {folder / 'plots'}; start from {folder / _MEASURE} and {folder / _RUN}."
