"""Results that a release stored, made through the public interface alone.

With a release installed, `PYTHONPATH=tests python tests/formats/cases.py results_N.npz --release` stores its numbers.
"""

import sys

import numpy as np
import pyccl as ccl
from support import (
    COSMOLOGY,
    EXAMPLE,
    NO_CUTS,
    NZ,
    TOMOGRAPHY,
    Z,
    cap,
    ccl_cosmology,
    config,
    counts,
    galaxies,
    lognormal,
    model_of,
    prediction,
)

from fsb_likelihood import angular_fsb, measure, simulate_maps

DEPTH = cap() * np.linspace(0.4, 1, cap().size)
THREE_FIELDS = {
    "a": galaxies(),
    "b": galaxies(counts=np.round(counts(seed=1) * DEPTH), mask=DEPTH, nz=(Z + 0.1, NZ)),
    "k": {"convergence": 0.1 * (lognormal() + lognormal(seed=2)), "mask": cap(south=-40)},
}
MEASUREMENTS = {
    "default": config(),
    "paper": config(covariance={"inputs": "data"}, subtract_square_mean=False, n_iter=3),
    "mask_correction": config(THREE_FIELDS["b"], mask_correction=True),
    "linear_term": config(linear_term=5),
    "three_fields": config(tracers=THREE_FIELDS, spectra="all", triples="all"),
    "overlapping": config(filters={"edges": [2, 14, 26], "shape": "cosine", "neighbours": 1}),
}

BIASES = {"low_b1": 1.8, "high_b1": 2.1}
NUISANCES = {"b2": 0.5, "bs": -0.6, "s": 0.9, "dz": 0.01, "wz": 1.1, "noise_cl": 1.2, "noise_pair": 0.8}
EVERYTHING = BIASES | {f"low_{name}": value for name, value in NUISANCES.items()} | {"low_noise_triple": 2}
COEVOLVING = {"high": {"coevolution": ["b2", "bs", "b3nl"], "bias_evolution": "inverse_growth"}}
LOOPS = EVERYTHING | {"low_b3nl": 0.4, "low_bk2": 3, "kappa_bk2": 2}
PREDICTIONS = {
    "tree": (EXAMPLE, {"cmass_b1": 2, "cmass_b2": 0.5}, {}),
    "bihalofit": (EXAMPLE, {"cmass_b1": 2, "w0": -0.9}, {"bispectrum": "bihalofit", "baryons": True}),
    "camb": (EXAMPLE, {"cmass_b1": 2, "m_nu": 0.06}, {"theory": {"fsb_likelihood.CCL": None}}),
    "lensing": (TOMOGRAPHY, EVERYTHING, {}),
    "one_loop": (TOMOGRAPHY, LOOPS, {"power_spectrum": "one_loop", "tracers": COEVOLVING}),
    "halofit_one_loop": (TOMOGRAPHY, LOOPS, {"power_spectrum": "halofit_one_loop", "tracers": COEVOLVING}),
}
MOCKS = ("tree", "lpt", "gaussian")


def measured_arrays(name):
    settings = MEASUREMENTS[name]
    if "--release" not in sys.argv:  # guided inputs and the connected terms came later, and correct its covariance
        covariance = {"inputs": "smooth"} | settings.get("covariance", {}) | {"connected": False}
        settings = settings | {"covariance": covariance}
    data = measure(settings)
    tags = [[value for key, value in sorted(point.tags.items()) if key != "window"] for point in data.data]
    return {"values": data.mean, "covariance": data.covariance.dense, "tags": np.concatenate(tags)}


def predicted(name):
    path, params, options = PREDICTIONS[name]
    return prediction(model_of(path, COSMOLOGY | params, **NO_CUTS, **options))


def mock_map(kind):
    settings = {"kind": kind, "poisson": False, "params": {"g_b1": 2}}
    return simulate_maps(config({"mask": cap(), "nz": (Z, NZ)}, simulation=settings), 3)["g"][::16]


def full_sky_fsb():
    cosmo, weights = ccl_cosmology(), np.arange(102) >= 62
    g = ccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(Z, NZ), bias=(Z, 1 + Z))
    return angular_fsb(cosmo, [g] * 3, [weights] * 2, np.arange(20, 200, 20), "bihalofit")


if __name__ == "__main__":
    results = {f"{name}_{key}": array for name in MEASUREMENTS for key, array in measured_arrays(name).items()}
    results |= {f"prediction_{name}": predicted(name) for name in PREDICTIONS}
    results |= {f"mock_{kind}": mock_map(kind) for kind in MOCKS}
    np.savez_compressed(sys.argv[1], **results, angular_fsb=full_sky_fsb())
