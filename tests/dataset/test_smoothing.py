"""Each beam and pixel window of another pipeline's file reaches the theory once. CCL gives the right values."""

from functools import cache

import healpy as hp
import numpy as np
import pyccl as ccl
import pytest
import sacc
from numpy.testing import assert_allclose
from support import COSMOLOGY, NZ, Z, cap, ccl_cosmology, need

from fsb_likelihood import InputError
from fsb_likelihood.core.pixel_window import pixel_window
from fsb_likelihood.dataset.read import from_sacc
from fsb_likelihood.theory.cosmology.build import make_cosmology
from fsb_likelihood.theory.projection.model import Model
from fsb_likelihood.theory.projection.templates import Projector

NSIDE = 32
ELL, EDGES = np.arange(3 * NSIDE), np.arange(8, 97, 11)
BANDS = ((EDGES[:-1, None] <= ELL) & (EDGES[1:, None] > ELL)).astype(float)
TOP_HATS = BANDS / BANDS.sum(axis=1, keepdims=True)
BEAM, PIXEL = hp.gauss_beam(np.radians(2.0), ELL[-1]), pixel_window(NSIDE, ELL[-1])
TXPIPE = {"provenance/config/nside": str(NSIDE)}


@cache
def spectrum(other):
    cosmo = ccl_cosmology()
    g = ccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(Z, NZ), bias=(Z, 2 + 0 * Z))
    return ccl.angular_cl(cosmo, g, g if other == "g" else ccl.CMBLensingTracer(cosmo, z_source=1100), ELL)


def file_of(spectra, metadata=None, beam=BEAM, **extra):
    """`spectra` has, for g's partners, the windows to store and those that the values really have."""
    data = sacc.Sacc()
    data.add_tracer("NZ", "g", Z, NZ, quantity="galaxy_density")
    data.add_tracer("Map", "k", spin=0, ell=ELL[: beam.size], beam=beam, quantity="cmb_convergence", **extra)
    for other, (stored, true) in spectra.items():
        window = sacc.BandpowerWindow(ELL, stored.T)
        data.add_ell_cl("cl_00", "g", other, TOP_HATS @ ELL, true @ spectrum(other), window=window)
    data.add_covariance(np.diag(data.mean**2))
    data.metadata |= metadata or {}
    return data


def assert_predicted(data, **layout):
    dataset = from_sacc(data, hints=layout)
    projector = Projector(dataset, Model())
    found = projector(make_cosmology(COSMOLOGY, z_max=projector.z_max)).predict({"g_b1": 2})
    assert_allclose(found, dataset.values, rtol=1e-3)


def namaster_windows(beam):
    nmt = need("pymaster")
    fields = [nmt.NmtField(cap(NSIDE), None, spin=0, beam=each) for each in (None, beam)]
    workspace = nmt.NmtWorkspace.from_fields(*fields, nmt.NmtBin.from_edges(EDGES[:-1], EDGES[1:]))
    return workspace.get_bandpower_windows()[0, :, 0]


def normalised(windows):
    return windows / windows.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("held", [True, False])
def test_namaster_windows_show_whether_they_hold_the_beam(held, caplog):
    """Both kinds sum to one. A beam that was given to NaMaster was once applied twice."""
    windows = namaster_windows(BEAM if held else None)
    assert_predicted(file_of({"k": (windows, windows if held else windows * BEAM)}))
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("weights", [1, 2 * ELL + 1, ELL * (ELL + 1)], ids=["equal", "modes", "D_ell"])
@pytest.mark.parametrize("kind", ["bare", "multiplied", "normalised"])
def test_full_sky_windows_show_it_too(kind, weights, caplog):
    bare = normalised(BANDS * weights)
    true = normalised(bare * BEAM) if kind == "normalised" else bare * BEAM
    assert_predicted(file_of({"k": (bare if kind == "bare" else true, true)}))
    assert "WARNING" not in caplog.text


def test_windows_that_show_nothing_follow_xcell_or_the_user_or_get_a_warning(caplog):
    single = np.eye(ELL.size)[EDGES[:-1] + 5]
    assert_predicted(file_of({"k": (single, single)}, beam_extra={"nl": 0 * BEAM}))
    assert_predicted(file_of({"k": (single, single)}), apply_beam=False)
    assert_predicted(file_of({"k": (single, single * BEAM)}, beam_extra={"nl": 0 * BEAM}), apply_beam={"k": True})
    assert "WARNING" not in caplog.text
    assert_predicted(file_of({"k": (single, single * BEAM)}))
    assert "layout: {apply_beam: {k: false}}" in caplog.text


@pytest.mark.parametrize("nside", [str(NSIDE), NSIDE, f"{NSIDE}.0"])
def test_txpipe_spectra_keep_the_pixel_window_but_not_the_noise(nside):
    metadata = {"provenance/config/nside": nside, "lens_density_0": 1.0}
    data = file_of({"g": (TOP_HATS, TOP_HATS * PIXEL**2), "k": (TOP_HATS, TOP_HATS * PIXEL * BEAM)}, metadata)
    assert_predicted(data)
    assert from_sacc(data).noise_subtracted


@pytest.mark.parametrize(("metadata", "layout"), [(TXPIPE, {}), ({}, {"nside": NSIDE})])
def test_a_pixel_window_in_the_windows_is_not_applied_again(metadata, layout):
    """The map's beam is not in them, and still is."""
    auto, cross = TOP_HATS * PIXEL**2, TOP_HATS * PIXEL
    assert_predicted(file_of({"g": (auto, auto), "k": (cross, cross * BEAM)}, metadata), **layout)


def test_txpipe_file_without_an_nside_gets_a_warning(caplog):
    data = file_of({"g": (TOP_HATS, TOP_HATS)}, {"provenance/config/nside": "0"})
    assert_predicted(data, apply_beam=False)
    assert "WARNING" not in caplog.text
    assert_predicted(data)
    assert "does not state its nside" in caplog.text


def test_bands_beyond_a_beam_or_a_pixel_window_get_a_warning(caplog):
    from_sacc(file_of({"k": (TOP_HATS, TOP_HATS)}, beam=BEAM[:60]))
    from_sacc(file_of({"g": (TOP_HATS, TOP_HATS)}), hints={"nside": 16})
    assert "k: its beam or pixel window ends at ell = 59" in caplog.text
    assert "g: its beam or pixel window ends at ell = 47" in caplog.text


@pytest.mark.parametrize(
    ("beam", "layout", "message"),
    [
        (BEAM * np.nan, {}, "beam must be finite"),
        (0 * BEAM, {}, "not all zero"),
        (BEAM, {"apply_beam": "no"}, "must be true or false"),
        (BEAM, {"apply_beam": {"K": False}}, "Did you mean 'k'"),
    ],
)
def test_refusals(beam, layout, message):
    with pytest.raises(InputError, match=message):
        from_sacc(file_of({"k": (TOP_HATS, TOP_HATS)}, beam=beam), hints=layout)
