"""The `fsb` command."""

import re
import shlex

import matplotlib.image
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COSMOLOGY, EXAMPLE, TOMOGRAPHY, checkout, kept, model_of, prediction, shell

from fsb_likelihood import __version__
from fsb_likelihood.commands.cli import build_parser, main
from fsb_likelihood.dataset.read import from_sacc, load_sacc

COMMANDS = ["demo", "measure", "info", "predict", "forecast", "plot", "simulate", "validate"]


@pytest.fixture
def fsb(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(checkout(tmp_path))

    def run(arguments, status=0):
        found = main(shlex.split(arguments))
        output = "".join(capfd.readouterr())
        assert found == status, output
        return output

    return run


def cells(table, label):
    return [cell.strip() for cell in re.search(rf"\| {re.escape(label)} +\|(.*)\|", table)[1].split("|")]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    example = capsys.readouterr().out.split("example: fsb")[1]
    assert build_parser().parse_args(shlex.split(example)).run.__name__ == f"_{command}"


def test_version(tmp_path):
    assert shell("fsb --version; python -m fsb_likelihood --version", tmp_path) == f"fsb_likelihood {__version__}\n" * 2


def test_measure_overwrites_only_with_force(fsb):
    assert "Wrote" in fsb("measure yaml/measure.yaml")
    assert "--force" in fsb("measure yaml/measure.yaml", 1)
    assert fsb("measure yaml/measure.yaml --force --quiet") == ""


def test_simulate_shows_no_progress_bar_in_a_log(fsb, tmp_path):
    output = fsb("simulate yaml/measure.yaml -n 8 -j 1 --kind lpt")
    assert "\r" not in output
    assert len(list(tmp_path.glob("output/mocks/mock_*"))) == 8


def test_info(fsb):
    data = load_sacc(EXAMPLE)
    wanted = np.sqrt(data.mean @ data.covariance.inverse @ data.mean - len(data))
    output = fsb("info data/example.sacc.fits")
    assert cells(output, "all")[-2:] == [str(len(data)), f"{wanted:.1f}"]
    assert cells(output, "cmass")[:2] == ["galaxies", "0.570"]


def test_predict_and_plot(fsb, tmp_path):
    fsb("predict yaml/cl_tree.yaml --set Omega_m=0.309 sigma8=0.816 b1_sigma8=1.632 h=0.7 -o theory.fits")
    model, found = (
        model_of(params=COSMOLOGY | {"h": 0.7, "cmass_b1": 2}, ell_min=22),
        from_sacc(load_sacc("theory.fits")),
    )
    assert_allclose(found.values, prediction(model))
    assert_allclose(found.covariance, kept(model).covariance)
    fsb("plot data/example.sacc.fits -o bare")
    fsb("plot data/example.sacc.fits --theory theory.fits")
    bare, modelled = (matplotlib.image.imread(f"{folder}/data.png") for folder in ("bare", "plots"))
    assert bare.shape != modelled.shape or np.any(bare != modelled)
    assert (tmp_path / "plots/correlation.png").is_file()
    assert "has no" in fsb(f"plot {TOMOGRAPHY} --theory theory.fits -o other", 1)


def test_forecast_equals_the_curvature_of_the_likelihood(fsb, tmp_path):
    table = fsb("forecast yaml/cl_tree.yaml --covmat proposal.covmat")
    covariance, points = np.loadtxt("proposal.covmat"), np.array([0.31, 0.8, 1.6]) + 1e-3 * np.eye(4, 3)
    model = model_of(
        params=COSMOLOGY | {key: {"prior": [0, 3]} for key in ["Omega_m", "sigma8", "cmass_b1"]}, ell_min=22
    )
    *moved, centre = (prediction(model, {"Omega_m": a, "sigma8": b, "cmass_b1": c / b}) for a, b, c in points)
    slopes = (np.array(moved) - centre) / 1e-3
    fisher = slopes @ np.linalg.solve(kept(model).covariance, slopes.T) + np.diag(12 / np.array([0.5, 1.2, 2.5]) ** 2)
    assert_allclose(np.diag(covariance), np.diag(np.linalg.inv(fisher)), rtol=0.03)
    without, with_fsb = map(float, cells(table, "sigma8")[-2:])
    assert with_fsb == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-3)
    assert with_fsb < without
    assert (tmp_path / "forecast.png").is_file()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("measure absent.yaml", "absent.yaml: no such file"),
        ("measure yaml/cl.yaml", "unknown key 'theory'"),
        ("measure data/example.sacc.fits", "not a text file"),
        ("info data/cmass_mask.fits.gz", "cmass_mask.fits.gz"),
        ("info yaml", "is a folder"),
        ("predict yaml/measure.yaml", "not an input file for cobaya-run"),
        ("predict yaml/cl.yaml --set sigma_8=1", "Did you mean 'sigma8'"),
        ("predict yaml/cl.yaml --set Omega_b=0.5", "no prediction"),
        ("predict yaml/cl.yaml --chain absent", "holds no chain"),
        ("forecast yaml/cl.yaml -o picture.xyz", "xyz"),
        ("plot", "give a SACC file"),
        ("simulate yaml/measure.yaml --kind lognormal", "kind cannot be"),
        ("validate yaml/measure.yaml -n 0", "at least 1"),
        ("demo -o data", "not empty"),
    ],
)
def test_mistakes_get_a_message_and_leave_no_file(arguments, message, fsb, tmp_path):
    before = set(tmp_path.rglob("*"))
    output = fsb(arguments, 1)
    assert message in output
    assert "Traceback" not in output
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.slow
def test_demo_finds_the_truth(tmp_path):
    output = shell("fsb demo", tmp_path)
    pulls = [float(number) for number in re.findall(r"([-+]\d+\.\d) sigma", output)]
    assert len(pulls) == 3
    assert np.abs(pulls).max() < 3
    assert float(re.search(r"reached R-1 = (\d\.\d+)", output)[1]) <= 0.05
    assert {path.stem for path in tmp_path.glob("fsb_demo/plots/*.png")} == {"data", "correlation", "triangle"}
    assert "Wrote" in shell(
        "fsb measure measure.yaml --force && cobaya-run run.yaml --force --test", tmp_path / "fsb_demo"
    )
