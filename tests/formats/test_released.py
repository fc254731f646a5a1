"""What the releases stored still opens, and what they computed still comes out."""

import hashlib
import shutil

import cobaya
import numpy as np
import pytest
from formats import cases
from numpy.testing import assert_allclose, assert_array_equal
from support import COSMOLOGY, NO_CUTS, NZ, ROOT, Z, cap, config, galaxies, kept, model_of, prediction

from fsb_likelihood import InputError, measure, simulate
from fsb_likelihood.dataset.ensemble import Ensemble
from fsb_likelihood.dataset.layout import FORMAT_VERSION

FORMATS = ROOT / "tests/formats"
RESULTS = np.load(FORMATS / "results_1.npz")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_released_sacc_formats_open_whole(version):
    stored, path = np.load(FORMATS / f"sacc_{version}.npz"), FORMATS / f"sacc_{version}.fits"
    assert hashlib.sha256(path.read_bytes()).hexdigest() == stored["sha256"]
    model = model_of(path, COSMOLOGY | {"g_b1": 2}, **NO_CUTS)
    assert_array_equal(kept(model).values, stored["values"])
    assert_array_equal(kept(model).covariance, stored["covariance"])
    assert_allclose(prediction(model), stored["prediction"], rtol=2e-3)


def test_released_ensemble_formats_open_whole():
    folder = FORMATS / "ensemble_1"
    vectors = Ensemble(folder).vectors()
    data = measure(config(galaxies(), triples=[], covariance={"mocks": folder}))
    assert vectors.shape == (8, 5)
    assert_allclose(data.covariance.dense, np.cov(vectors.T))


def test_an_ensemble_with_the_first_meaning_of_nbar_goes_on(tmp_path, caplog):
    """Then it was the mean density within the mask, which is that of full pixels times their mean completeness."""
    mask = cap() * np.linspace(0.4, 0.9, cap().size)

    def simulated(nbar, folder, count):
        block = {"kind": "gaussian", "output": tmp_path / folder, "params": {"g_b1": 2}}
        settings = config({"mask": mask, "nz": (Z, NZ), "nbar": nbar}, simulation=block)
        return Ensemble(simulate(settings, count=count, processes=1)).vectors()

    wanted = simulated(2e4 / mask[mask > 0].mean(), "whole", 3)
    simulated(2e4 / mask[mask > 0].mean(), "begun", 2)
    assert_allclose(simulated(2e4, "begun", 3), wanted)
    assert "mean density within the mask" in caplog.text
    with pytest.raises(InputError, match="another noise"):
        simulated(1e4, "begun", 3)


@pytest.mark.parametrize("name", cases.MEASUREMENTS)
def test_measurements_stay(name):
    found, errors = cases.measured_arrays(name), np.sqrt(np.diag(RESULTS[f"{name}_covariance"]))
    tolerance = 1e-4 if name in ("mask_correction", "linear_term") else 1e-8  # those two work in single precision
    assert np.abs((found["values"] - RESULTS[f"{name}_values"]) / errors).max() < tolerance
    assert np.abs((found["covariance"] - RESULTS[f"{name}_covariance"]) / np.outer(errors, errors)).max() < 1e-8
    assert_allclose(found["tags"], RESULTS[f"{name}_tags"], rtol=tolerance)


@pytest.mark.parametrize("name", cases.PREDICTIONS)
def test_predictions_stay(name):
    """To the accuracy of CCL's and CAMB's own integrals, which their versions and compilers change."""
    assert_allclose(cases.predicted(name), RESULTS[f"prediction_{name}"], rtol=1e-4 if name == "camb" else 1e-5)


def test_angular_fsb_stays():
    assert_allclose(cases.full_sky_fsb(), RESULTS["angular_fsb"], rtol=1e-5)


@pytest.mark.parametrize("kind", cases.MOCKS)
def test_mocks_stay(kind):
    """An unfinished ensemble must go on with the same skies."""
    assert_allclose(cases.mock_map(kind), RESULTS[f"mock_{kind}"], atol=1e-6)


@pytest.mark.parametrize("start", ["start.yaml", "run.updated.yaml"])
def test_an_unfinished_chain_resumes(start, tmp_path, monkeypatch):
    shutil.copytree(FORMATS, tmp_path / "formats")
    monkeypatch.chdir(tmp_path / "formats/chain_1")
    before = np.genfromtxt("run.1.txt", names=True)
    _, sampler = cobaya.run(start, resume=True, override={"sampler": {"mcmc": {"max_samples": 30}}})
    after = np.genfromtxt("run.1.txt", names=True)
    assert (len(before), len(after)) == (20, 30)
    assert_array_equal(after[:20], before)
    last = {name: before[name][-1] for name in ("sigma8", "g_b1", "g_dz")}
    assert sampler.model.logpost(last) == pytest.approx(-before["minuslogpost"][-1], abs=1e-3)
