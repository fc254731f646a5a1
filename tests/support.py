"""Small surveys and models for the tests."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pyccl as ccl
import pytest
from cobaya.model import get_model

from fsb_likelihood import measure

ROOT = Path(__file__).parent.parent
EXAMPLE, TOMOGRAPHY = ROOT / "data/example.sacc.fits", ROOT / "data/tomography.sacc.fits"
LRG = ROOT / "data/lrg.sacc.fits"
SURVEYS = Path(os.environ.get("FSB_SURVEY_FILES", ROOT.parent / "shared"))
needs_surveys = pytest.mark.skipif(not (SURVEYS / "data").is_dir(), reason="no real survey files")

COSMOLOGY = {"Omega_m": 0.309, "Omega_b": 0.0486, "h": 0.677, "n_s": 0.9667, "sigma8": 0.816}
LIKELIHOOD = "fsb_likelihood.FSBLikelihood"
NO_CUTS = {"kmax_cl": None, "kmax_fsb": None}
NSIDE = 16
Z = np.linspace(0.3, 0.85, 111)
NZ = np.exp(-0.5 * ((Z - 0.57) / 0.07) ** 2)


def need(module):
    """Skip without an optional module, unless FSB_TEST_EXTRAS insists on all of them."""
    return importlib.import_module(module) if os.environ.get("FSB_TEST_EXTRAS") else pytest.importorskip(module)


def cap(nside=NSIDE, south=-15, width=290):
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return ((dec > south) & (ra < width)).astype(float)


def lognormal(nside=NSIDE, seed=0):
    """A skewed overdensity on the full sky."""
    size = hp.Alm.getsize(3 * nside - 1)
    alm = np.random.default_rng(seed).standard_normal(2 * size).view(complex)
    field = hp.alm2map(hp.almxfl(alm, 1 / (8.0 + np.arange(3 * nside))), nside)
    return np.expm1(0.3 * field / field.std() - 0.045)


def counts(nside=NSIDE, seed=0):
    return np.random.default_rng(seed).poisson(30 * (1 + lognormal(nside, seed))).astype(float)


def galaxies(**entry):
    given = {} if {"overdensity", "catalogue"} & set(entry) else {"counts": counts()}
    return given | {"mask": cap(), "nz": (Z, NZ)} | entry


def config(tracer=None, **settings):
    layout = {"bandpowers": {"width": 6}, "filters": {"edges": [2, 14, 26]}, "mask_correction": False}
    return layout | {"tracers": {"g": tracer or galaxies()}} | settings


def measured(**entry):
    return measure(config(galaxies(**entry)))


def sigma(data):
    return np.sqrt(np.diag(data.covariance.dense))


def assert_same(found, wanted, tolerance=1e-7):
    """In units of the errors."""
    errors = sigma(wanted)
    assert np.abs((found.mean - wanted.mean) / errors).max() < tolerance
    assert np.abs((found.covariance.dense - wanted.covariance.dense) / np.outer(errors, errors)).max() < tolerance


def ccl_cosmology(**changes):
    params = {name: value for name, value in COSMOLOGY.items() if name != "Omega_m"}
    return ccl.Cosmology(Omega_c=0.309 - 0.0486, transfer_function="eisenstein_hu", **params | changes)


def run_info(sacc_file=EXAMPLE, params=None, theory=None, **options):
    return {
        "theory": {"fsb_likelihood.Projection": None}
        | (theory or {"fsb_likelihood.CCL": {"transfer_function": "eisenstein_hu"}}),
        "likelihood": {LIKELIHOOD: {"sacc_file": str(sacc_file), **options}},
        "params": COSMOLOGY | {"cmass_b1": 2.0} if params is None else params,
    }


def model_of(*arguments, **options):
    return get_model(run_info(*arguments, **options))


def prediction(model, point=None):
    model.logposterior(point or {})
    return model.likelihood[LIKELIHOOD].prediction(model.provider.params)


def kept(model):
    return model.likelihood[LIKELIHOOD].analysis.dataset


def checkout(folder):
    """The examples, where a test may write beside them."""
    for name in ("data", "yaml"):
        shutil.copytree(ROOT / name, folder / name)
    return folder


def environment():
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def shell(command, folder):
    done = subprocess.run(["bash", "-ec", command], cwd=folder, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout + done.stderr


def cells(table, label):
    return [cell.strip() for cell in re.search(rf"\| {re.escape(label)} +\|(.*)\|", table)[1].split("|")]
