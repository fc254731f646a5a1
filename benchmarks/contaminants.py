"""Cleaning and null tests on mocks that real templates have spoilt. Prints tables of docs/validation.md.

    python benchmarks/contaminants.py DATA OUTPUT [--count N] [--checked N]

DATA is the folder of survey files. Each mock's results are kept in OUTPUT, so an interrupted run goes on.
"""

import argparse
import logging
from pathlib import Path

import healpy as hp
import numpy as np
from validation import CMASS_DENSITY, gaussian_nz

from fsb_likelihood import measure
from fsb_likelihood.dataset.read import from_sacc
from fsb_likelihood.measurement.config import load_options, read_config
from fsb_likelihood.measurement.survey import Survey
from fsb_likelihood.plots.canvas import panels, save_figure
from fsb_likelihood.runtime.markdown import markdown_table
from fsb_likelihood.simulation.run import read_simulation
from fsb_likelihood.validation.fits import MockFits
from fsb_likelihood.validation.null.correlations import MapTests
from fsb_likelihood.validation.null.report import null_tests

NSIDE, NZ = 64, gaussian_nz(0.57, 0.07)
SETTINGS = {"bandpowers": {"width": 15}, "filters": {"edges": [17, 47, 77, 107]}, "mask_correction": False}
# Whether the counts are spoilt, the number of templates, and the cleaning.
CASES = {
    "unspoilt": (False, 0, None),
    "spoilt, as given": (True, 3, False),
    "spoilt, cleaned": (True, 3, "multiplicative"),
    "spoilt, additive": (True, 3, "additive"),
    "unspoilt, 30 templates": (False, 30, "multiplicative"),
    "unspoilt, cleaned": (False, 3, "multiplicative"),
    "unspoilt, as given": (False, 3, False),
}
MEASURED = list(CASES)[:5]
CHECKED = ("spoilt, as given", "spoilt, cleaned", "unspoilt, as given", "unspoilt, cleaned")


def thirty_templates(data):
    """Dust, stars and a scan pattern, then Gaussian maps whose spectra fall as ell^-1 to ell^-3."""
    real = [np.load(data / f"templates/map_{name}_NSIDE64.npy") for name in ("dust", "stars", "unwisescan")]
    rng, ell = np.random.default_rng([2, 1]), np.arange(3 * NSIDE)
    white = rng.standard_normal((27, 2 * hp.Alm.getsize(ell[-1]))).view(complex)
    slopes = np.linspace(0.5, 1.5, 27)
    return real + [hp.alm2map(hp.almxfl(a, (ell + 2.0) ** -p), NSIDE) for a, p in zip(white, slopes, strict=True)]


def modulation(templates, inside, rng):
    """5 to 10% rms, from a random mix of the templates: linear in them in half the mocks, and else exponential."""
    mix = sum(rng.uniform(0.2, 1) * (each - each[inside].mean()) / each[inside].std() for each in templates)
    exponent = -rng.uniform(0.05, 0.1) * mix / mix[inside].std()
    return np.exp(exponent) if rng.random() < 0.5 else np.maximum(1 + exponent, 0.1)


def both_counts(expected, factor, rng):
    """Without and with the `factor`. They share all the galaxies that they can, so their difference is quiet."""
    shared, extra = rng.poisson(expected * np.minimum(factor, 1)), rng.poisson(expected * np.abs(factor - 1))
    return {False: shared + extra * (factor < 1), True: shared + extra * (factor > 1)}


def configs_of(simulation, templates, index):
    mask, rng = simulation.config.tracers["g"].footprint.mask, np.random.default_rng([1, index, 1])
    density = np.maximum(1 + simulation.maker.draw(index).signal["g"], 0)
    expected = CMASS_DENSITY * hp.nside2pixarea(NSIDE) * mask * density
    counts = both_counts(expected, np.where(mask > 0, modulation(templates[:3], mask > 0, rng), 1), rng)
    for name, (is_spoilt, count, method) in CASES.items():
        cleaning = {"templates": templates[:count], "cleaning": method} if count else {}
        yield name, SETTINGS | {"tracers": {"g": {"counts": counts[is_spoilt], "mask": mask, "nz": NZ} | cleaning}}


def measured(simulation, configs):
    results = {}
    for name in MEASURED:
        dataset = from_sacc(measure(configs[name]))
        pulls = MockFits(dataset, simulation.settings).pulls(dataset.values, dataset.covariance)
        results[name] = dataset.values
        results |= {f"{name}: {key}": value for key, value in pulls.items() if "b1" in key}
    return results | {"is_fsb": dataset.is_kind("fsb")}


def checked(configs):
    """Whether each case fails."""
    results = {}
    for name in CHECKED:
        survey = Survey(read_config(load_options(configs[name])))
        results[name] = bool(null_tests(survey, MapTests(survey, survey.transform_data())).failures)
    return results


def kept(path, work, *arguments):
    if not path.exists():
        np.savez(path.with_name("partial.npz"), **work(*arguments))
        path.with_name("partial.npz").rename(path)
    return dict(np.load(path))


def cleaning_table(mocks, picture):
    keys = dict.fromkeys(key for each in mocks for key in each)  # a b1 that is too poorly measured has no pull
    stacked = {key: np.array([each[key] for each in mocks if key in each]) for key in keys}
    unspoilt, is_fsb, rows = stacked["unspoilt"], mocks[0]["is_fsb"], []
    fits = [key.split(": ")[1] for key in stacked if key.startswith("unspoilt: ")]
    figure, (axes,) = panels(1, height=3.2)
    for name in MEASURED:
        shifts = (stacked[name] - unspoilt) / unspoilt.std(axis=0, ddof=1)
        mean, error = shifts.mean(axis=0), shifts.std(axis=0) / np.sqrt(len(shifts))
        worst = [np.argmax(np.abs(mean) * kind) for kind in (~is_fsb, is_fsb)]
        pulls = [stacked[f"{name}: {fit}"] for fit in fits]
        cells = [f"{mean[place]:+.2f} +- {error[place]:.2f}" for place in worst]
        rows.append([name, *cells, *(f"{each.mean():+.2f} +- {each.std(ddof=1):.2f}" for each in pulls)])
        if name not in ("unspoilt", "spoilt, as given"):
            axes.plot(mean, ".-", lw=0.7, label=name)
    axes.axhspan(-0.2, 0.2, color="0.92")
    axes.set(xlabel="point: C_ell, then each FSB", ylabel=r"mean shift / $\sigma$", ylim=(-0.6, 0.6))
    axes.legend(fontsize=7, ncols=2)
    figure.set_size_inches(7, 3.2)
    save_figure(figure, picture)
    return markdown_table(["Mocks", "Worst C_ell", "Worst FSB", *fits], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--count", type=int, default=300, help="mocks that are measured")
    parser.add_argument("--checked", type=int, default=100, help="mocks that get the null tests")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    arguments.output.mkdir(parents=True, exist_ok=True)
    galactic = hp.ud_grade(hp.read_map(arguments.data / "masks/galactic.fits").astype(float), NSIDE)
    mask = 1.0 * (hp.Rotator(coord="GC").rotate_map_pixel(galactic) > 0.5)  # the templates are equatorial
    survey = {"tracers": {"g": {"mask": mask, "nz": NZ, "nbar": CMASS_DENSITY}}}
    simulation = read_simulation(SETTINGS | survey | {"simulation": {"params": {"g_b1": 2.0}}}, {})
    templates, mocks, verdicts = thirty_templates(arguments.data), [], []
    for index in range(max(arguments.count, arguments.checked)):
        configs = dict(configs_of(simulation, templates, index))
        if index < arguments.count:
            mocks.append(kept(arguments.output / f"measured_{index}.npz", measured, simulation, configs))
        if index < arguments.checked:
            verdicts.append(kept(arguments.output / f"checked_{index}.npz", checked, configs))
    if mocks:
        print(cleaning_table(mocks, arguments.output / "cleaning.png"), end="\n\n")
    rows = [[name, f"{sum(each[name] for each in verdicts)} of {len(verdicts)}"] for name in CHECKED]
    print(markdown_table(["Mocks", "Failed by fsb check"], rows))


if __name__ == "__main__":
    main()
