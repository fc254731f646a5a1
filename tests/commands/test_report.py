"""`fsb report`, on short chains and on data with known faults."""

import re
from pathlib import Path

import cobaya
import numpy as np
import pytest
from getdist import MCSamples
from scipy import stats
from support import COSMOLOGY, LIKELIHOOD, LRG, cells, run_info

import yaml
from fsb_likelihood import predict
from fsb_likelihood.commands.report.fit import fit_flags, fit_of
from fsb_likelihood.commands.report.posteriors import CUTS, DECIDES, _flag, gelman_rubin
from fsb_likelihood.components.cobaya_model import CobayaModel
from fsb_likelihood.dataset.read import from_sacc

FREE = COSMOLOGY | {"sigma8": {"prior": [0.4, 1.2], "ref": 0.8, "proposal": 0.05}}
MODEL = {"power_spectrum": "halofit_one_loop", "ell_min": 22}


@pytest.mark.slow
def test_the_page(fsb):
    info = run_info(LRG, FREE, marginalise={"*_b1": None, "*_b2": [0, 2], "*_noise_triple": [1, 0.1]}, **MODEL)
    info |= {"sampler": {"mcmc": {"max_samples": 100, "seed": 0, "measure_speeds": False}}, "output": "chains/run"}
    Path("run.yaml").write_text(yaml.safe_dump(info))
    cobaya.run("run.yaml")
    assert "changed after" not in fsb("report run.yaml")
    page = Path("chains/run_report/report.md").read_text()
    assert cells(page, "lrg_noise_triple")[1:] == ["1 +- 0.1", DECIDES]
    assert cells(page, "sigma8")[1:] == ["flat, 0.4 to 1.2", ""]
    points, _, degrees, p_value = map(float, cells(page, "All"))
    assert degrees == pytest.approx(points - 3, abs=0.15)
    assert p_value > 0.01
    assert float(cells(page.split("What the FSB adds")[1], "lrg_b2")[-1]) > 1.1
    assert "The sampler has not finished" in page
    assert all(Path("chains/run_report", name).is_file() for name in re.findall(r"\]\((.*)\)", page))

    assert "--force" in fsb("report run.yaml", 1)
    info["likelihood"][LIKELIHOOD]["ell_min"] = 62
    Path("run.yaml").write_text(yaml.safe_dump(info))
    assert "likelihood changed after the chain ran" in fsb("report run.yaml -o again")
    assert cells(Path("again/report.md").read_text(), "All") == cells(page, "All")

    post = {"output": "chains/run", "post": {"suffix": "p", "add": {"prior": {"low": "lambda sigma8: -9 * sigma8"}}}}
    Path("post.yaml").write_text(yaml.safe_dump(post))
    cobaya.run("post.yaml")
    assert "chains/run.post.p_report/report.md" in fsb("report post.yaml")


@pytest.mark.parametrize(
    ("posterior", "prior", "flag"),
    [
        (stats.norm(0.8, 0.03), stats.uniform(0.4, 0.8), ""),
        (stats.uniform(0.4, 0.8), stats.uniform(0.4, 0.8), DECIDES),
        (stats.halfnorm(0.4, 0.1), stats.uniform(0.4, 0.8), CUTS),
        (stats.truncnorm(-3, 1, 1.0, 0.2), stats.uniform(0.4, 0.8), DECIDES),
        (stats.norm(0.1, 0.9), stats.norm(0, 1), DECIDES),
        (stats.norm(4, 0.3), stats.norm(0, 1), "the data conflict with the prior"),
    ],
)
def test_flags_of_a_posterior(posterior, prior, flag):
    assert _flag(MCSamples(samples=posterior.rvs((2000, 1), random_state=0), names=["x"]), "x", prior) == flag


def test_gelman_rubin_equals_getdists():
    rng = np.random.default_rng(0)
    samples = MCSamples(
        samples=[rng.normal(0.1 * n, 1, (500, 2)) for n in range(3)], loglikes=[np.zeros(500)] * 3, names=["x", "y"]
    )
    assert gelman_rubin(samples, ["x", "y"]) == pytest.approx(samples.getGelmanRubin(), rel=0.01)


def flags_of(change, tmp_path):
    """For the theory plus noise, with a 4 times smaller error, after `change(values, dataset)`."""
    data = predict(run_info(LRG, COSMOLOGY | {"lrg_b1": 2}, **MODEL))
    dataset, covariance = from_sacc(data), data.covariance.dense / 16
    values = np.random.default_rng(0).multivariate_normal(data.mean, covariance, method="cholesky")
    values[dataset.rows] += change(dataset)
    data.mean = values
    data.add_covariance(covariance, overwrite=True)
    data.save_fits(str(tmp_path / "data.fits"))
    model = CobayaModel(run_info(tmp_path / "data.fits", FREE, marginalise={"*_b1": None}, **MODEL), {})
    fit = fit_of(model, {"sigma8": 0.7})
    return fit, " ".join(fit_flags(fit))


def test_true_data_raise_no_flag_and_the_best_fit_is_found_from_afar(tmp_path):
    fit, flags = flags_of(lambda dataset: 0, tmp_path)
    assert flags == ""
    assert fit.linear.point["sigma8"] == pytest.approx(0.816, abs=0.025)


def test_an_fsb_that_asks_for_other_parameters(tmp_path):
    other = from_sacc(predict(run_info(LRG, COSMOLOGY | {"lrg_b1": 2.4}, **MODEL))).values
    _, flags = flags_of(lambda dataset: (other - dataset.values) * dataset.is_kind("fsb"), tmp_path)
    assert "The parts fit, but the whole does not" in flags


def test_one_bad_statistic_is_named(tmp_path):
    def zigzag(dataset):
        span = next(span for block, span in dataset.spans() if str(block.statistic) == "C_ell kappa x lrg")
        change = np.zeros(dataset.values.size)
        change[span] = np.sqrt(np.diag(dataset.covariance))[span] * (-1) ** np.arange(span.stop - span.start)
        return change

    _, flags = flags_of(zigzag, tmp_path)
    assert flags.endswith("The model does not fit C_ell kappa x lrg.")
    assert "C_ell does not fit even by itself" in flags
    assert "parts fit" not in flags
