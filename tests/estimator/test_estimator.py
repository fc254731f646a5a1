"""The estimator against plain healpy, direct sums, and its symmetries."""

import ducc0
import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import NSIDE, NZ, Z, assert_same, cap, config, counts, galaxies, lognormal, measured, sigma

from fsb_likelihood import measure
from fsb_likelihood.core.pixel_window import pixel_window
from fsb_likelihood.core.triangles import Quadrature
from fsb_likelihood.dataset.read import from_sacc
from fsb_likelihood.estimator.filters import cosine_filters
from fsb_likelihood.estimator.transforms import Transforms

FULL_SKY = np.ones(12 * NSIDE**2)


def test_full_sky_fsb_is_the_spectrum_of_the_filtered_product():
    delta = lognormal()
    filters = {"edges": [2, 10, 18], "neighbours": 1}
    data = from_sacc(measure(config(galaxies(overdensity=delta, mask=FULL_SKY), filters=filters, n_iter=3)))
    alm = hp.map2alm(delta - delta.mean())
    maps = [hp.alm2map(hp.almxfl(alm, weights), NSIDE) for weights in data.filters]
    assert {block.statistic.filters for block in data.blocks} == {(), (0, 0), (0, 1), (1, 1)}
    for block, span in data.spans():
        product = np.prod([maps[n] for n in block.statistic.filters] or [delta], axis=0)
        spectrum = hp.alm2cl(hp.map2alm(product - product.mean()), alm)
        wanted = [spectrum[first : last + 1].mean() for first, last in block.limits]
        assert np.abs((data.values[span] - wanted) / np.sqrt(np.diag(data.covariance))[span]).max() < 1e-3


def test_quadrature_is_the_sum_over_3j_symbols():
    spectrum, quadrature = np.random.default_rng(0).random(41), Quadrature(40)
    wanted = np.zeros((1, 41, 41))
    ducc0.misc.experimental.coupling_matrix_rect(spectrum[None], (0,), wanted)
    rows = quadrature.project(np.eye(41))
    assert_allclose(quadrature.couple(rows, quadrature.correlation(spectrum), rows), wanted[0], atol=1e-13)


@given(st.integers(0, 1000), st.floats(0.1, 3))
def test_fsb_scales_as_the_cube_of_the_map(seed, factor):
    tracers = (galaxies(overdensity=each * lognormal(seed=seed)) for each in (1, factor))
    one, scaled = (
        measure(config(each, covariance={"connected": False})) for each in tracers
    )  # those know delta's scale
    powers = np.array([len(point.tracers) for point in one.data])
    assert_allclose(scaled.mean, one.mean * factor**powers, rtol=1e-8)
    assert_allclose(sigma(scaled), sigma(one) * factor**powers, rtol=1e-5)


@given(st.integers(0, 1000))
def test_pixel_order_changes_nothing(seed):
    nested = {"file": hp.reorder(counts(seed=seed), r2n=True), "ordering": "nested"}
    assert_same(measured(counts=nested), measured(counts=counts(seed=seed)))


@given(st.permutations(["a", "b", "k"]))
def test_tracer_order_changes_nothing(order):
    tracers = {
        "a": galaxies(),
        "b": galaxies(counts=counts() + counts(seed=1), mask=cap(south=-40, width=220)),
        "k": {"convergence": 0.1 * (lognormal() + lognormal(seed=2)), "mask": cap(south=-30)},
    }
    wanted, found = (from_sacc(measure(config(tracers={n: tracers[n] for n in names}))) for names in ("abk", order))
    errors = np.sqrt(np.diag(wanted.covariance))
    assert np.abs((found.values - wanted.values) / errors).max() < 1e-9
    assert np.abs((found.covariance - wanted.covariance) / np.outer(errors, errors)).max() < 1e-6


def test_default_statistics_are_gg_gk_ggg_and_ggk():
    tracers = {
        "a": galaxies(),
        "b": galaxies(counts=counts(seed=1)),
        "k": {"convergence": lognormal(seed=2), "mask": cap()},
    }
    found = {"".join(point.tracers) for point in measure(config(tracers=tracers)).data}
    assert found == {"aa", "bb", "ka", "kb", "aaa", "bbb", "aak", "bbk"}
    chosen = measure(config(tracers=tracers, spectra=[["a", "b"]], triples=[["a", "b", "k"]]))
    assert {"".join(point.tracers) for point in chosen.data} == {"ab", "abk"}


def test_convergence_as_alm_equals_its_map():
    alm = hp.map2alm(lognormal(seed=2))
    found, wanted = (
        measure(config(tracers={"g": galaxies(), "k": {"convergence": each, "mask": cap()}}))
        for each in (alm, hp.alm2map(alm, NSIDE))
    )
    assert_same(found, wanted)


def test_shot_noise_is_subtracted_from_spectra_on_a_weighted_mask():
    weights = cap(64) * np.linspace(0.3, 0.9, 12 * 64**2)
    noise = np.random.default_rng(0).poisson(20 * weights)
    data = from_sacc(measure(config(galaxies(counts=noise, mask=weights), bandpowers={"width": 20}, triples=[])))
    mean = np.average(data.values, weights=1 / np.diag(data.covariance))
    assert abs(mean) < 0.05 * data.blocks[0].poisson[0]


def test_no_band_is_beyond_two_nside_or_every_triangle():
    data = from_sacc(measure(config(filters={"edges": [2, 8, 26]})))
    assert max(block.limits.max() for block in data.blocks) <= 2 * NSIDE
    assert data.blocks[1].limits[:, 0].max() <= 2 * 7


def test_removing_the_mean_of_the_square_lowers_the_first_error():
    tracer = galaxies(counts=counts(64), mask=cap(64, 10, 200))
    settings = config(tracer, bandpowers={"width": 20}, filters={"edges": [62, 122]}, spectra=[])
    kept, removed = (sigma(measure(settings | {"subtract_square_mean": flag})) for flag in (False, True))
    assert kept[0] > 1.5 * removed[0]
    assert kept[-1] == pytest.approx(removed[-1], rel=0.05)


def test_square_mask_changes_only_the_fsb():
    plain, shrunk = measured(), measured(square_mask=cap(south=10))
    is_fsb = np.array([len(point.tracers) == 3 for point in plain.data])
    assert_allclose(shrunk.mean[~is_fsb], plain.mean[~is_fsb])
    assert np.median(sigma(shrunk)[is_fsb] / sigma(plain)[is_fsb]) > 1.1


def test_cosine_filters_add_up_to_one():
    assert_allclose(cosine_filters(np.array([2, 12, 22, 32]), lmax=47).sum(axis=0)[7:27], 1)


def test_filters_from_a_table(tmp_path):
    ell = np.arange(30)
    np.savetxt(tmp_path / "w.txt", np.column_stack([ell, (ell >= 2) & (ell < 14), (ell >= 14) & (ell < 26)]))
    assert_same(measure(config(filters={"table": tmp_path / "w.txt"})), measure(config()))


def test_pixel_window_is_that_of_averaging_over_pixels():
    alm = hp.map2alm(np.random.default_rng(0).standard_normal(12 * 64**2), lmax=31)
    averaged = hp.map2alm(hp.ud_grade(hp.alm2map(alm, 512), 32), lmax=31)
    ratio = hp.alm2cl(averaged, alm) / hp.alm2cl(alm)
    assert ratio[-1] < 0.96
    assert_allclose(ratio[10:], pixel_window(32, 31)[10:], atol=1.5e-3)


@pytest.mark.parametrize("weight", [1.0, 2.5])
def test_counts_and_their_overdensity_agree(weight):
    inside = cap() > 0
    mean = counts()[inside].mean()
    entry = {"overdensity": counts() / mean - 1, "nbar": mean / hp.nside2pixarea(NSIDE), "mask": weight * cap()}
    assert_same(measured(**entry, nz=(Z, 7 * NZ)), measured())


def test_skipping_empty_rings_changes_nothing_within_the_support():
    latitude = hp.pix2ang(NSIDE, np.arange(FULL_SKY.size), lonlat=True)[1]
    support = 1.0 * ((latitude > 35) | ((latitude > -50) & (latitude < -10)))
    transforms, values = Transforms(NSIDE, support=support), lognormal() * support
    alm = hp.map2alm(values, iter=0)
    assert_allclose(transforms.analysis(values), alm, atol=1e-12)
    assert_allclose(transforms.synthesis(alm), hp.alm2map(alm, NSIDE) * support, atol=1e-10)
