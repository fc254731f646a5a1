"""Each sampler's output, for a unit Gaussian in a flat prior."""

import cobaya
import numpy as np
import pytest

import yaml
from fsb_likelihood import InputError
from fsb_likelihood.components.run_file import chain_root
from fsb_likelihood.likelihood.chains import best_sample, load_chain

MODEL = {
    "likelihood": {"g": "lambda x: -(x - 1)**2 / 2"},
    "params": {"x": {"prior": [-19, 21], "ref": 2, "proposal": 2}},
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(root, **sampler):
    cobaya.run(MODEL | {"sampler": sampler, "output": root})


@pytest.mark.parametrize("sampler", [{"polychord": {}}, {"other": {"sampler_type": "nested"}}])
def test_nested_samples_keep_their_first_rows(sampler, tmp_path):
    x = np.exp(-np.arange(1, 4000) / 500) * 4 * (-1) ** np.arange(1, 4000)  # in order of rising likelihood
    columns = [np.abs(x) * np.exp(-(x**2) / 2), x**2 / 2, x + 1, 0 * x, 0 * x, x**2, x**2]
    np.savetxt(
        "c.1.txt", np.transpose(columns), header="weight minuslogpost x minuslogprior minuslogprior__0 chi2 chi2__g"
    )
    info = {"likelihood": {"g": {}}, "params": {"x": {"prior": {"min": -3, "max": 5}}}, "sampler": sampler}
    (tmp_path / "c.updated.yaml").write_text(yaml.safe_dump(info))
    assert load_chain("c").std("x") == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("root", ["c", "folder/"])
def test_a_tempered_chain_is_cooled(root):
    run(root, mcmc={"temperature": 4, "max_samples": 1500, "Rminus1_stop": 0, "seed": 0})
    assert load_chain(root).std("x") == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("skip", "rows"), [(0, 140), (0.5, 100)])
def test_burn_in_is_dropped_once_after_post(skip, rows):
    run("c", mcmc={"max_samples": 200, "Rminus1_stop": 0, "seed": 0})
    info = {"output": "c", "post": {"suffix": "p", "skip": skip, "add": {"prior": {"wide": "lambda x: -x**2 / 99"}}}}
    cobaya.run(info)
    assert load_chain(chain_root(info, "post.yaml")).numrows == pytest.approx(rows, abs=1)


def test_post_of_nested_samples_drops_no_rows(tmp_path):
    run("c", mcmc={"max_samples": 50, "seed": 0})
    stored = tmp_path / "c.updated.yaml"
    stored.write_text(stored.read_text().replace("sampler_type: mcmc", "sampler_type: nested"))
    cobaya.run({"output": "c", "post": {"suffix": "p", "add": {"prior": {"wide": "lambda x: -x**2 / 99"}}}})
    assert load_chain("c.post.p").numrows == 50


@pytest.mark.parametrize("options", [{}, {"ignore_prior": True}])
def test_a_minimum_is_a_best_sample_but_no_chain(options):
    run("c", minimize=options | {"best_of": 1})
    assert best_sample("c", ["x"])["x"] == pytest.approx(1, abs=0.02)
    with pytest.raises(InputError, match="holds no chain"):
        load_chain("c")


def test_evaluated_points_are_no_posterior():
    run("c", evaluate={"override": {"x": 3}})
    assert best_sample("c", ["x"]) == {"x": 3}
    with pytest.raises(InputError, match="no samples of the posterior"):
        load_chain("c")
