"""The runs on lightcones behind docs/validation.md.

    python benchmarks/lightcones.py DATA OUTPUT [CASE ...]

DATA is the folder of survey files. Each case is an ensemble under OUTPUT, which resumes if it is interrupted.
"""

import argparse
import logging
from pathlib import Path

import healpy as hp
import numpy as np
from validation import gaussian_nz

from fsb_likelihood import validate
from fsb_likelihood.commands.init.run import Request, init
from fsb_likelihood.dataset.read import from_sacc, load_sacc
from fsb_likelihood.runtime.parallel import Ranks
from fsb_likelihood.simulation.run import complete, read_simulation
from fsb_likelihood.theory.cosmology.parameters import FIDUCIAL
from fsb_likelihood.validation.report import write_report
from fsb_likelihood.validation.summary import summarise

LOW_DENSITY = {"Omega_m": 0.25, "Omega_b": 0.043, "h": 0.72, "n_s": 0.95, "sigma8": 0.92}
HIGH_DENSITY = {"Omega_m": 0.36, "Omega_b": 0.053, "h": 0.65, "n_s": 0.98, "sigma8": 0.72}
# The cosmology, the mean and width of n(z), and the biases.
MODELS = {
    "lrg_like": (FIDUCIAL, 0.55, 0.06, {"b1": 2.0, "b2": 0.3}),
    "lrg_like_strong_b2": (FIDUCIAL, 0.55, 0.06, {"b1": 2.0, "b2": 1.0}),
    "low_density": (LOW_DENSITY, 0.5, 0.05, {"b1": 1.6, "b2": -0.3, "b3": 1.0}),
    "high_density": (HIGH_DENSITY, 0.7, 0.07, {"b1": 2.6, "b2": 1.5, "b3": -2.0}),
}


def binary_mask(path, nside):
    return (hp.ud_grade(hp.read_map(path).astype(float), nside) > 0.5).astype(float)


def survey(mask, nz, nbar, noise, params, **simulation):
    tracers = {"g": {"mask": mask, "nz": nz, "nbar": nbar}, "k": {"convergence": True, "mask": mask}}
    block = {"kind": "lightcone", "params": params | {"k_noise": noise}, **simulation}
    return {"tracers": tracers, "mask_correction": False, "simulation": block}


def paired_survey(data, name):
    cosmology, mean, width, biases = MODELS[name]
    z = np.linspace(mean - 10 / 3 * width, mean + 10 / 3 * width, 401)
    mask, nz = binary_mask(data / "masks/galactic.fits", 256), (z, np.exp(-0.5 * ((z - mean) / width) ** 2))
    params = cosmology | {f"g_{key}": value for key, value in biases.items()}
    edges = [22, 52, 82, 112, 142, 172, 202, 242, 282, *([322, 352] if mean > 0.6 else [])]
    return survey(mask, nz, 4.894e5, 3e-7, params, paired=True, count=6) | {
        "bandpowers": {"width": 20, "ell_max": edges[-1] + 19},
        "filters": {"edges": edges},
        "mask_correction": name.startswith("lrg_like"),  # as in the files that those are compared with
    }


def compare_with_file(summary, path):
    """The chi-squared of the difference, by the scatter of our pairs, for each kind of point and a few amplitudes."""
    theirs, pairs = from_sacc(load_sacc(path)), summary.best_means.reshape(-1, 2, summary.values.shape[1]).mean(axis=1)
    whitening, difference = np.linalg.inv(np.linalg.cholesky(theirs.covariance)), pairs.mean(axis=0) - theirs.values
    own_noise = np.var(pairs @ whitening.T, axis=0, ddof=1).sum() / len(pairs)
    sampling = difference.size / 96  # their mean is of 96 Poisson samplings
    print(f"chi-squared of the difference: {np.sum((whitening @ difference) ** 2):.1f} for {difference.size} points")
    print(f"expected from the noise of both: {2 * own_noise:.1f} to {2 * own_noise + sampling:.1f}")
    for label, tracers in (("C_ell gg", ("g", "g")), ("C_ell kg", ("k", "g")), ("FSB ggg", ("g",) * 3)):
        rows = np.concatenate([np.full(b.ell.size, b.statistic.tracers == tracers) for b in theirs.blocks])
        weights = np.linalg.solve(theirs.covariance[np.ix_(rows, rows)], theirs.values[rows])
        ratios = pairs[:, rows] @ weights / (theirs.values[rows] @ weights)
        print(f"{label}, ours / theirs: {ratios.mean():.3f} +- {ratios.std(ddof=1) * np.sqrt(2 / len(pairs)):.3f}")


def model_case(data, folder, name, count, processes):
    """Does `fsb init --kmax-fsb 0.135` find the truth, with and without the convergence?"""
    config = paired_survey(data, name)
    config["simulation"] |= {"output": folder} | count
    simulation = read_simulation(config, {})
    complete(simulation, Ranks(), processes, overwrite=False)
    summary = summarise(simulation, simulation.count, 1)
    write_report(simulation, summary)
    if name.startswith("lrg_like"):
        compare_with_file(summary, data / f"nbody/{name}.fits.gz")
    fixed = {key: value for key, value in MODELS[name][0].items() if key != "sigma8"}
    for without in ((), ("k",)):
        options = {"values": fixed, "transfer_function": "eisenstein_hu", "without": without, "kmax_fsb": 0.135}
        request = Request(folder / "mean.sacc.fits", folder / "run.yaml", **options)
        init(request, overwrite=True)
        print(f"-- {'without' if without else 'with'} the convergence\n{validate(config, run=request.output)}")


def patches():
    """Caps of 20 degrees, each in a box of its own."""
    mask = 1.0 * (np.degrees(hp.pix2ang(128, np.arange(12 * 128**2))[0]) < 20)
    config = survey(
        mask, gaussian_nz(0.3, 0.03), 2e5, 1e-8, {"g_b1": 2.0, "g_b2": 0.3}, box=960, particles=168, count=200
    )
    return config | {"bandpowers": {"edges": list(range(20, 245, 28))}, "filters": {"edges": [20, 76, 132, 188, 244]}}


def lpt(data):
    """The paper's filters, bands and masks, on the matter of 2LPT boxes."""
    masks = {name: binary_mask(data / f"masks/{name}.fits", 256) for name in ("boss_dr12", "galactic")}
    block = {"kind": "lightcone", "steps": 0, "particles": 216, "poisson": False, "count": 60}
    return {
        "bandpowers": {"width": 17},
        "filters": {"count": 5},
        "mask_correction": False,
        "tracers": {name: {"mask": mask, "nz": gaussian_nz(0.57, 0.05)} for name, mask in masks.items()},
        "simulation": block | {"params": {f"{name}_b1": 1.0 for name in masks}},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(MODELS)}, patches, lpt (default: all)")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--count", type=int, help="boxes in each case")
    arguments = parser.parse_args()
    count = {"count": arguments.count} if arguments.count else {}
    logging.basicConfig(format="%(message)s")
    for name in arguments.cases or [*MODELS, "patches", "lpt"]:
        print(f"== {name}", flush=True)
        if name in MODELS:
            model_case(arguments.data, arguments.output / name, name, count, arguments.processes)
        else:
            config = patches() if name == "patches" else lpt(arguments.data)
            config["simulation"] |= {"output": arguments.output / name} | count
            print(validate(config, processes=arguments.processes), flush=True)


if __name__ == "__main__":
    main()
