"""No output replaces an input, whatever `overwrite` says."""

import healpy as hp
import numpy as np
import pytest
from support import NZ, Z, cap, config, galaxies

from fsb_likelihood import InputError, measure, simulate, validate


def assert_spared(path, work, *arguments, **options):
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"is the input .* never replaced"):
        work(*arguments, overwrite=True, **options)
    assert path.read_bytes() == before


def test_measure_spares_its_maps_catalogues_and_mocks(tmp_path):
    hp.write_map(path := tmp_path / "survey.fits", cap(), dtype=float)
    for settings in (
        config(galaxies(mask=path)),
        config(galaxies(completeness={"file": str(path), "column": 0})),
        config(galaxies(catalogue=[tmp_path / "*.fits"])),
        config(tracers={"output": galaxies(mask=path)}),
        config(covariance={"mocks": path}),
    ):
        assert_spared(path, measure, settings | {"output": path})


def test_measure_spares_its_yaml_file(tmp_path):
    (path := tmp_path / "measure.yaml").write_text("output: measure.yaml\n")
    assert_spared(path, measure, path)


@pytest.mark.parametrize(
    ("work", "name"), [(simulate, "mock_nz.npz"), (simulate, "ensemble.json"), (validate, "report.md")]
)
def test_an_ensemble_spares_the_inputs_in_its_folder(work, name, tmp_path):
    np.savetxt(path := tmp_path / name, np.column_stack([Z, NZ]))
    settings = config(galaxies(nz=path), simulation={"output": tmp_path, "params": {"g_b1": 2.0}})
    assert_spared(path, work, settings, count=10)
