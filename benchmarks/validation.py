"""The long runs behind docs/validation.md.

    python benchmarks/validation.py MASKS OUTPUT [CASE ...]

MASKS is a folder with galactic.fits, boss_dr12.fits and quaia_selection.fits (docs/validation.md says where
they come from). Each case is an ensemble under OUTPUT, which resumes if it is interrupted.
"""

import argparse
import logging
from pathlib import Path

import healpy as hp
import numpy as np

from fsb_likelihood.runtime.parallel import Ranks
from fsb_likelihood.simulation.run import complete, read_simulation
from fsb_likelihood.validation.checks import amplitudes
from fsb_likelihood.validation.report import write_report
from fsb_likelihood.validation.summary import summarise

CMASS_DENSITY = 2.7e5  # per steradian
FILTER_EDGES = [22, 62, 102, 142, 182]


def gaussian_nz(mean, width):
    z = np.linspace(max(mean - 4 * width, 0.002), mean + 4 * width, 161)
    return z, np.exp(-0.5 * ((z - mean) / width) ** 2)


def sample(mask, mean=0.57, width=0.07, nbar=CMASS_DENSITY):
    """`nbar` is the mean density within the mask; the option of that name is the density where the mask is one."""
    return {"mask": mask, "nz": gaussian_nz(mean, width), "nbar": nbar / np.mean(mask[mask > 0])}


def survey(mask, filters=None, nbar=CMASS_DENSITY, **simulation):
    return {
        "bandpowers": {"width": 20},
        "filters": {"edges": FILTER_EDGES, **(filters or {})},
        "tracers": {"g": sample(mask, nbar=nbar)},
        "simulation": {"count": 1000, "params": {"g_b1": 2.0}, **simulation},
    }


def paper(mask, **simulation):
    settings = {"bandpowers": {"width": 17}, "filters": {"count": 5}, "mask_correction": False}
    return survey(mask, kind="lpt", poisson=False, **simulation) | settings


def three_fields(masks, seed, **params):
    params |= {"low_b1": 1.8, "high_b1": 2.1, "kappa_noise": 1e-7}
    return survey(masks[0], {"edges": [22, 52, 82, 112]}, seed=seed, params=params) | {
        "bandpowers": {"width": 15},
        "tracers": {
            "low": sample(masks[0], 0.50),
            "high": sample(masks[1], 0.62),
            "kappa": {"convergence": True, "mask": masks[2]},
        },
        "spectra": "all",
    }


def lognormal(mask, sample_of_mask, edges, width, b1):
    bands = {"edges": list(range(edges[0], edges[-1] + 1, width))}
    settings = {"bandpowers": bands, "tracers": {"g": sample_of_mask}, "mask_correction": False}
    return survey(mask, {"edges": edges}, kind="lognormal", params={"g_b1": b1}, count=400) | settings


def cases(folder):
    def binary(name, nside):
        return (hp.ud_grade(hp.read_map(folder / name).astype(float), nside) > 0.5).astype(float)

    galactic, boss = binary("galactic.fits", 128), binary("boss_dr12.fits", 128)
    holes = galactic * (np.random.default_rng(0).random(galactic.size) > 0.05)
    weighted = hp.ud_grade(hp.read_map(folder / "quaia_selection.fits").astype(float), 128)
    longitude, latitude = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
    three = [
        binary("boss_dr12.fits", 64),
        binary("galactic.fits", 64) * (longitude < 250),
        1.0 * (np.abs(latitude) > 20),
    ]
    nonlinear = {"low_b2": 0.8, "low_bs": -1.0, "high_b2": -0.6, "high_bs": 0.8}
    linear_term = paper(binary("boss_dr12.fits", 256), count=400) | {"linear_term": True}
    fine, coarse = binary("galactic.fits", 256), binary("galactic.fits", 64)
    return {
        "lognormal_128": lognormal(galactic, sample(galactic, 0.55, 0.06, 4.9e5), FILTER_EDGES, 20, 2.0),
        "lognormal_256": lognormal(fine, sample(fine, 0.55, 0.06, 4.9e5), [22, 122, 222, 322, 422, 502], 20, 2.0),
        "lognormal_near": lognormal(coarse, sample(coarse, 0.08, 0.035, 1e5), [14, 38, 62, 86], 12, 1.2),
        "boss": survey(boss),
        "holes": survey(holes),
        "weighted": survey(weighted),
        "holes_signal": survey(holes, kind="lpt", poisson=False, seed=3),
        "holes_noise": survey(holes, kind="gaussian", nbar=2e4, seed=4),
        "neighbours": survey(galactic, {"neighbours": 1}),
        "overlapping": survey(galactic, {"shape": "cosine"}),
        "three_fields": three_fields(three, 7),
        "nonlinear_bias": three_fields(three, 8, **nonlinear),
        "paper_galactic": paper(binary("galactic.fits", 256)),
        "paper_boss": paper(binary("boss_dr12.fits", 256)),
        "with_mean": paper(binary("boss_dr12.fits", 256), count=150) | {"subtract_square_mean": False},
        "linear_term": linear_term,
        "linear_term_with_mean": linear_term | {"subtract_square_mean": False},
    }


def print_amplitudes(summary):
    """Each FSB's measured amplitude over the expected one."""
    template = summary.signal.mean(axis=0) + summary.offset
    for name, rows in summary.parts.items():
        if name.startswith("FSB"):
            shifts, _ = amplitudes(summary, rows, template)
            print(f"amplitude of {name}: {1 + shifts.mean():.3f} +- {shifts.std() / np.sqrt(shifts.size):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("masks", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--count", type=int)
    parser.add_argument("--theory", action="store_true", help="take each covariance's inputs from a best fit")
    parser.add_argument("--unconnected", action="store_true", help="free inputs, and no connected terms")
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("fsb_likelihood").setLevel(logging.INFO)

    configs = cases(arguments.masks)
    for name in arguments.cases or configs:
        inputs = "theory" if arguments.theory else "smooth" if arguments.unconnected else "guided"
        covariance = {"inputs": inputs, "connected": not arguments.unconnected}
        simulation = read_simulation(
            configs[name] | {"covariance": covariance}, {"output": arguments.output / name, "count": arguments.count}
        )
        complete(simulation, Ranks(), arguments.processes, overwrite=False)
        summary = summarise(simulation, simulation.count, arguments.processes)
        print(f"== {name}\n{write_report(simulation, summary)}", flush=True)
        print_amplitudes(summary)


if __name__ == "__main__":
    main()
