import healpy as hp
import numpy as np
import pytest
from support import NZ, Z, assert_same, cap, config, counts, galaxies, measured

from fsb_likelihood import InputError, measure
from fsb_likelihood.dataset.read import from_sacc
from fsb_likelihood.measurement import config as config_module
from fsb_likelihood.readers.text import parse_yaml

YAML = """\
bandpowers: {width: 6}
filters: {edges: [2, 14, 26]}  # caf\xe9
mask_correction: false
tracers:
  g:
    counts: counts.fits
    mask: ~/mask.fits
    nz: nz.txt
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    hp.write_map(tmp_path / "counts.fits", counts(), dtype=float)
    hp.write_map(tmp_path / "home/mask.fits", cap(), dtype=float)
    np.savetxt(tmp_path / "nz.txt", np.column_stack([Z, NZ]))
    return tmp_path / "measure.yaml"


@pytest.mark.parametrize(
    "content",
    [
        YAML.encode(),
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.encode("latin-1"),
        YAML.replace("\n", " \t\r\n").encode(),
        YAML.replace("26]", "2.6e1]").replace("14", "014").encode(),
    ],
    ids=["utf-8", "byte-order mark", "utf-16", "latin-1", "windows", "numbers"],
)
def test_paths_are_relative_to_the_file_or_home_however_it_is_saved(content, path):
    path.write_bytes(content)
    assert_same(measure(path), measured())


def test_numbers():
    assert parse_yaml("[1e-3, 2E5, -.5, 010, 1:30]", "test") == [0.001, 200000.0, -0.5, 10, "1:30"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (YAML + "    mask: other.fits\n", "line 9: the key 'mask' is repeated"),
        (YAML.replace("filters", "filter"), "unknown key 'filter'. Did you mean 'filters'"),
        (YAML.replace("nz:", "NZ:"), "tracers: g: unknown key 'NZ'. Did you mean 'nz'"),
        (YAML.replace("    nz", "\tnz"), "line 8"),
        (YAML + "n_iter: !!python/object/apply:os.getpid []", "line 9"),
        ("", "expected keys and values"),
        pytest.param("spectra: " + "[" * 5000 + "]" * 5000, "nested more than 50", id="deep brackets"),
        pytest.param("".join(" " * n + "a:\n" for n in range(2000)), "nested more than 50", id="deep indents"),
        pytest.param(
            "- &n0 [1]\n" + "".join(f"- &n{n + 1} [*n{n}]\n" for n in range(2000)), "nested more", id="deep aliases"
        ),
        ("spectra: &loop [*loop]", "inside its own anchor"),
    ],
)
def test_bad_files(text, message, path):
    path.write_text(text)
    with pytest.raises(InputError, match=f"measure.yaml.*{message}"):
        measure(path)


@pytest.mark.parametrize("name", ["LRG 1", "lrg-1", "caf\xe9", "2mpz", 1])
def test_tracer_names_that_cannot_prefix_a_parameter(name):
    with pytest.raises(InputError, match="must start with a letter"):
        measure(config(tracers={name: galaxies()}))


def test_edges_and_counts():
    data = from_sacc(measure(config(bandpowers={"edges": [4, 9, 20, 31]}, filters={"count": 3})))
    assert data.blocks[0].limits.tolist() == [[4, 8], [9, 19], [20, 30]]
    assert [np.flatnonzero(weights)[[0, -1]].tolist() for weights in data.filters] == [[2, 11], [12, 21], [22, 31]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandpowers": None}, "bandpowers is missing"),
        ({"bandpowers": {"width": 6.5}}, "whole number"),
        ({"bandpowers": {"width": 6, "edges": [2, 8]}}, "exactly one of width, edges"),
        ({"bandpowers": {"width": 40}}, "no band fits"),
        ({"filters": {"edges": [14, 2]}}, "must increase"),
        ({"filters": {"edges": [2, 100]}}, "beyond 3 Nside = 48"),
        ({"backend": "ducc0"}, "Did you mean 'ducc'"),
        ({"subtract_square_mean": "no"}, "true or false"),
        ({"triples": [["g", "g", "kappa"]]}, "unknown tracer 'kappa'"),
        ({"spectra": [["g", "g"], ["g", "g"]]}, "twice"),
        ({"tracers": {}}, "is empty"),
        ({"tracers": {"g": galaxies(nz=None)}}, "nz is missing"),
        ({"tracers": {"g": galaxies(nbar=3)}}, "nbar does not apply to counts"),
        ({"nside": 32}, "below the requested 32"),
        ({"nside": 16384}, "above the limit of 8192"),
        ({"nside": None, "tracers": {"g": galaxies(counts=counts(64))}, "filters": {"count": 65}}, "limit of 64"),
        (
            {
                "tracers": {"g": galaxies(counts=counts(64))},
                "filters": {"count": 30, "neighbours": "all"},
                "bandpowers": {"width": 1},
            },
            "data points are above the limit of 30000",
        ),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        measure(config(**settings))


def test_work_beyond_the_memory_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setattr(config_module, "memory_bytes", lambda: 1000)
    with pytest.raises(InputError, match=r"needs about \d+\.\d GB of memory"):
        measure(config())
