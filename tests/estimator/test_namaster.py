import sys

import healpy as hp
import numpy as np
import pytest
from support import NSIDE, assert_same, cap, config, counts, galaxies, lognormal, measured, need, sigma

from fsb_likelihood import InputError, measure


@pytest.mark.parametrize("n_iter", [0, 3])
@pytest.mark.parametrize("inputs", ["guided", "smooth", "data"])
def test_back_ends_agree(n_iter, inputs):
    need("pymaster")
    tracers = {
        "g": galaxies(counts=counts(32), mask=cap(32)),
        "k": {"convergence": lognormal(32) + lognormal(32, 1), "mask": cap(32, -40, 330)},
    }
    settings = config(tracers=tracers, bandpowers={"width": 12}, n_iter=n_iter, covariance={"inputs": inputs})
    assert_same(measure(settings | {"backend": "namaster"}), measure(settings), 1e-8)


def test_spectrum_and_windows_are_those_of_plain_namaster():
    nmt, delta = need("pymaster"), lognormal()
    data = measure(config(galaxies(overdensity=delta), n_iter=3, triples=[]))
    field = nmt.NmtField(cap(), [delta - delta[cap() > 0].mean()])
    workspace = nmt.NmtWorkspace.from_fields(field, field, nmt.NmtBin.from_nside_linear(NSIDE, 6))
    wanted = workspace.decouple_cell(nmt.compute_coupled_cell(field, field))[0]
    assert np.abs((data.mean - wanted[: len(data)]) / sigma(data)).max() < 1e-8
    windows = data.get_bandpower_windows(np.arange(len(data))).weight.T
    assert np.abs(windows - workspace.get_bandpower_windows()[0, : len(data), 0]).max() < 1e-10


def test_fsb_is_that_of_plain_namaster_with_the_mean_of_the_square_removed():
    nmt, delta, inside = need("pymaster"), lognormal(), cap() > 0
    data = measure(config(galaxies(overdensity=delta), n_iter=3, filters={"edges": [14, 26]}, spectra=[]))
    field = nmt.NmtField(cap(), [delta - delta[inside].mean()])
    square = hp.alm2map(hp.almxfl(field.get_alms()[0], 1.0 * (np.arange(26) >= 14)), NSIDE) ** 2
    squared = nmt.NmtField(cap(), [square - square[inside].mean()])
    wanted = nmt.compute_full_master(squared, field, nmt.NmtBin.from_nside_linear(NSIDE, 6))[0]
    assert np.abs((data.mean - wanted[: len(data)]) / sigma(data)).max() < 1e-8


def test_apodised_square_mask():
    apodised = need("pymaster").mask_apodization(cap(), 15.0, apotype="C1")
    assert_same(measured(apodize=15), measured(square_mask=apodised))


def test_missing_namaster_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymaster", None)
    with pytest.raises(InputError, match=r"\[namaster\]"):
        measure(config(backend="namaster"))
