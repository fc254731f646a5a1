import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from support import NSIDE, NZ, Z, assert_same, cap, config, counts, measured

from fsb_likelihood import InputError, measure
from fsb_likelihood.core.redshifts import histogram_of
from fsb_likelihood.dataset.read import from_sacc

PIXELS = np.repeat(np.arange(12 * NSIDE**2), counts().astype(int))
RA, DEC = hp.pix2ang(NSIDE, PIXELS, lonlat=True)
INSIDE = cap()[PIXELS] > 0
WEIGHT, REDSHIFT = np.random.default_rng(0).uniform([0.5, 0.4], [2.0, 0.6], (PIXELS.size, 2)).T


@pytest.mark.parametrize(
    ("names", "suffix"), [(("ra", "dec"), "fits"), (("RA", "DEC"), "fits"), (("Ra_deg", "Dec_deg"), "csv")]
)
def test_catalogue_equals_its_counts(names, suffix, tmp_path):
    ra = RA if names[0] == "ra" else (RA + 180) % 360 - 180
    Table({"id": PIXELS, names[1]: DEC, names[0]: ra}).write(path := tmp_path / f"galaxies.{suffix}")
    assert_same(measured(catalogue=path), measured())


def test_rows_with_nan_are_counted_and_dropped(caplog):
    catalogue = {"ra": np.append(RA, [np.nan, 10, 10]), "dec": np.append(DEC, [10, np.nan, np.nan])}
    assert_same(measured(catalogue=catalogue), measured())
    assert f"dropped 3 of {RA.size + 3} rows" in caplog.text


def test_weights_set_the_noise_and_redshifts_the_distribution():
    data = from_sacc(measured(catalogue={"ra": RA, "dec": DEC, "weight": WEIGHT, "z": REDSHIFT}, nz=None))
    area, weight = cap().sum() * hp.nside2pixarea(NSIDE), WEIGHT[INSIDE]
    wanted = [area * np.sum(weight**2) / weight.sum() ** 2, area**2 * np.sum(weight**3) / weight.sum() ** 3]
    assert data.blocks[1].poisson == pytest.approx(wanted, rel=1e-9)
    histogram = histogram_of(*data.tracers["g"].nz)
    assert histogram.mean == pytest.approx(np.average(REDSHIFT[INSIDE], weights=weight), abs=1e-4)
    assert histogram.inverse_width == pytest.approx(5, rel=5e-3)


def test_weighted_counts_equal_a_weighted_catalogue():
    moments = [np.sum(WEIGHT[INSIDE] ** power) / WEIGHT[INSIDE].sum() for power in (2, 3)]
    wanted = measured(catalogue={"ra": RA, "dec": DEC, "w": WEIGHT})
    assert_same(measured(counts=np.bincount(PIXELS, WEIGHT), weight_moments=moments), wanted)


def test_redshift_range():
    catalogue = {"file": {"ra": RA, "dec": DEC, "z": REDSHIFT}, "z_range": [0.4, 0.5]}
    assert_same(measured(catalogue=catalogue), measured(counts=np.bincount(PIXELS, REDSHIFT < 0.5)))


def test_randoms_stand_for_the_mask():
    ra, dec = hp.pix2ang(NSIDE, np.repeat(np.flatnonzero(cap()), 3), lonlat=True)
    entry = {"catalogue": {"ra": RA, "dec": DEC}, "randoms": {"ra": ra, "dec": dec}, "nz": (Z, NZ)}
    assert_same(measure(config(entry, nside=NSIDE)), measured())


def test_positions_are_rotated_to_the_frame_of_the_mask():
    ra, dec = hp.Rotator(coord="GC")(RA, DEC, lonlat=True)
    assert_same(measured(catalogue={"ra": ra, "dec": dec}, mask={"file": cap(), "frame": "galactic"}), measured())


@pytest.mark.parametrize(
    ("catalogue", "message"),
    [
        ({"ra": [np.nan], "dec": [0.0]}, "sample is empty"),
        ({"ra": RA[~INSIDE], "dec": DEC[~INSIDE]}, "empty inside the mask"),
        ({"file": {"ra": RA, "dec": DEC, "z": REDSHIFT}, "z_range": [1, 2]}, "sample is empty"),
        ({"x": RA, "dec": DEC}, "no ra column"),
        ({"ra": DEC, "dec": RA}, "must be degrees"),
        ({"ra": np.radians(RA), "dec": np.radians(DEC)}, "does not fit"),
        ({"ra": RA, "dec": DEC, "weight": -WEIGHT}, "must not be negative"),
        ({"ra": RA, "dec": DEC, "WEIGHT_FKP": WEIGHT}, "name one as `weight`"),
    ],
)
def test_bad_catalogues(catalogue, message):
    with pytest.raises(InputError, match=message):
        measured(catalogue=catalogue)
