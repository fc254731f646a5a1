"""HEALPix maps, masks and a_lm in every usual form, brought to RING order with NaN for missing pixels."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from ..runtime.arrays import ComplexArray, FloatArray
from ..runtime.errors import InputError, import_extra
from .frames import FRAMES
from .options import Options
from .tables import Table, fits_table, reading, refuse_hdu
from .text import file_format

log = logging.getLogger(__name__)

MAX_NSIDE = 8192
_HEADER_FRAMES = {
    **dict.fromkeys(["C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "CEL", "EQU"], "equatorial"),
    **dict.fromkeys(["G", "GALACTIC", "GAL"], "galactic"),
    **dict.fromkeys(["E", "ECLIPTIC"], "ecliptic"),
}
_ROUND_OFF = 1e-6  # of the largest weight; single precision leaves 1e-7
_WORST_RINGING = 0.02  # of the largest weight: the lowest dip that a harmonic transform may have left in a mask


@dataclass(frozen=True)
class SkyMap:
    values: FloatArray
    origin: str
    frame: str | None = None  # as stated, by an option or the header
    stores_zero: bool = True  # False if the file marks missing pixels with 0, and so cannot hold a real one

    @property
    def nside(self) -> int:
        return int(hp.npix2nside(self.values.size))


@dataclass(frozen=True)
class SkyAlm:
    values: ComplexArray
    origin: str
    frame: str | None = None


@dataclass(frozen=True)
class _Stored:
    """Values as found, with what the file says about them."""

    values: np.ndarray
    ordering: str | None = None
    frame: str | None = None
    stores_zero: bool = True


def check_nside(nside: int, where: str) -> None:
    if nside > MAX_NSIDE:
        raise InputError(f"{where}: Nside {nside} is above the limit of {MAX_NSIDE}")


def _one_column(table: Table, details: Options, skip: int | None = None) -> np.ndarray:
    if "column" in details:
        return table.columns[table.index(details.get("column"))]
    choices = [place for place in range(len(table.columns)) if place != skip]
    if len(choices) != 1:
        names = [table.names[place] if table.names else place for place in choices]
        raise InputError(f"{table.origin}: has several columns; choose from {names} with {{file: ..., column: ...}}")
    return table.columns[choices[0]]


def _scattered(pixels: np.ndarray, values: np.ndarray, nside: int, origin: str) -> FloatArray:
    check_nside(nside, origin)
    full = np.full(12 * nside**2, np.nan)
    if pixels.size and (pixels.min() < 0 or pixels.max() >= full.size or np.unique(pixels).size < pixels.size):
        raise InputError(f"{origin}: its pixel indices repeat, or do not fit Nside {nside}")
    full[pixels] = values
    return full


def _read_healsparse(path: Path, details: Options) -> _Stored:
    healsparse = import_extra("healsparse", extra="healsparse", purpose=f"Reading {path}")
    sparse = healsparse.HealSparseMap.read(str(path))
    if sparse.is_wide_mask_map:
        raise InputError(f"{path}: is a wide mask, of bits; save the pixels that you want as a map of True and False")
    pixels = sparse.valid_pixels
    values = sparse.get_values_pix(pixels)
    if names := values.dtype.names:
        values = _one_column(Table(str(path), [values[name] for name in names], list(names)), details)
    full = _scattered(pixels, values, sparse.nside_sparse, str(path))
    return _Stored(full, "nested", stores_zero=bool(sparse.sentinel != 0))


def _unless_flagged(hdu: fits.BinTableHDU, table: Table, column: np.ndarray) -> FloatArray:
    """A column with NaN for the values that its header calls missing, by TNULL or BAD_DATA, unless they are zero."""
    stored = hdu.columns[next(place for place, each in enumerate(table.columns) if each is column)]
    flags = [hdu.header.get("BAD_DATA")]
    if isinstance(stored.null, int):
        flags.append(stored.null * (stored.bscale or 1) + (stored.bzero or 0))
    values = np.array(column, dtype=float).ravel()
    for flag in flags:
        if isinstance(flag, int | float) and flag:
            values[np.isclose(values, flag, rtol=1e-7, atol=0)] = np.nan
    return values


def _read_fits(path: Path, details: Options) -> _Stored:
    with fits.open(path) as hdus:
        if any(str(hdu.header.get("PIXTYPE")).upper() == "HEALSPARSE" for hdu in hdus):
            refuse_hdu(details.get("hdu", None), str(path))
            return _read_healsparse(path, details)
        hdu = fits_table(hdus, path, details.get("hdu", None))
        header = {key: str(value).strip().upper() for key, value in hdu.header.items()}
        ordering = {"RING": "ring", "NEST": "nested"}.get(header.get("ORDERING", "")[:4])
        frame = _HEADER_FRAMES.get(header.get("COORDSYS", ""))
        table = Table(str(path), [hdu.data[name] for name in hdu.data.names], list(hdu.data.names))
        if table.find("real") is not None and table.find("imag") is not None:
            return _Stored(hp.read_alm(str(path), hdu=hdus.index(hdu)), frame=frame)
        if ordering is None and "ordering" not in details:
            raise InputError(f"{path}: its header has no ORDERING; give {{file: ..., ordering: ring or nested}}")
        index = table.find("pixel", "pix", "hpix")
        if index is None and (header.get("INDXSCHM") == "EXPLICIT" or header.get("OBJECT") == "PARTIAL"):
            index = 0
        values = _unless_flagged(hdu, table, _one_column(table, details, skip=index))
        if index is not None:
            if not header.get("NSIDE", "").isdigit():
                raise InputError(f"{path}: lists its pixels, but its header has no NSIDE")
            pixels = table.columns[index].ravel().astype(np.int64)
            values = _scattered(pixels, values, int(header["NSIDE"]), str(path))
        return _Stored(values, ordering, frame)


def _read_stored(source: Any, origin: str, details: Options) -> _Stored:
    if isinstance(source, Path):
        kind = file_format(source)
        if kind not in ("fits", "npy"):
            raise InputError(f"{source}: is not a FITS or .npy file")
        with reading(source):
            if kind == "fits":
                return _read_fits(source, details)
            source = np.load(source, allow_pickle=False)
    refuse_hdu(details.get("hdu", None), origin)
    array = np.asanyarray(source)
    if array.ndim == 2:
        array = _one_column(Table(origin, list(array if len(array) < array.shape[1] else array.T)), details)
    if array.ndim != 1 or array.dtype.kind not in "biufc":
        raise InputError(f"{origin}: expected a HEALPix map, not {array.dtype} values of shape {array.shape}")
    return _Stored(array)


def _agreed(name: str, option: str | None, header: str | None, origin: str) -> str | None:
    if option and header and option != header:
        raise InputError(f"{origin}: its header says {header}, but the option {name} says {option}; fix one of them")
    return option or header


def read_sky(options: Options, key: str) -> SkyMap | SkyAlm:
    source, details = options.source(key, ["column", "ordering", "frame", "hdu"])
    origin = str(source) if isinstance(source, Path) else details.where
    stored = _read_stored(source, origin, details)
    frame = _agreed("frame", details.choice("frame", FRAMES, None), stored.frame, origin)
    if np.iscomplexobj(stored.values):
        if hp.Alm.getlmax(stored.values.size) < 0 or not np.isfinite(stored.values).all():
            raise InputError(f"{origin}: a_lm must be finite, in healpy's order with mmax = lmax")
        return SkyAlm(stored.values.astype(complex), origin, frame)

    if not stored.values.size or not hp.isnpixok(stored.values.size):
        raise InputError(f"{origin}: {stored.values.size} values are not a HEALPix map, which has 12 Nside^2")
    values = np.ma.filled(stored.values.astype(float), np.nan)
    values[~(np.abs(values) < 1e30)] = np.nan  # UNSEEN at any precision, and infinities
    check_nside(hp.npix2nside(values.size), origin)
    if _agreed("ordering", details.choice("ordering", ["ring", "nested"], None), stored.ordering, origin) == "nested":
        values = hp.reorder(values, n2r=True)
    return SkyMap(values, origin, frame, stored.stores_zero)


def read_map(options: Options, key: str) -> SkyMap:
    sky = read_sky(options, key)
    if isinstance(sky, SkyAlm):
        raise InputError(f"{sky.origin}: holds a_lm, but {key} must be a map")
    return sky


def _negligible_weight(values: FloatArray, origin: str) -> float:
    """The weight up to which a pixel is a zero that has been through floating-point arithmetic.

    Negative weights show how large such errors are. Without any, weights under a millionth of the largest are errors
    if they fill wide areas or stand apart from the rest; the last pixels of a smooth taper do neither.
    """
    lowest, highest = float(values.min()), float(values.max())
    if lowest < -_WORST_RINGING * highest:
        raise InputError(f"{origin}: has negative weights, down to {lowest:g}; set them to zero")
    if lowest < -_ROUND_OFF * highest:
        log.warning(
            "%s: has negative weights, down to %.2g, as a harmonic transform leaves; all below %.2g are taken as zero. "
            "Set them to zero yourself to choose another level.",
            origin, lowest, -2 * lowest,
        )  # fmt: skip
        return -2 * lowest
    positive = values[values > 0]
    tiny, small = (np.count_nonzero(positive <= level * highest) for level in (_ROUND_OFF, 1e-3))
    is_taper = tiny < 0.01 * positive.size and small > 2 * tiny
    return 1e-14 * highest if is_taper and lowest >= 0 else _ROUND_OFF * highest


def read_weights(options: Options, key: str) -> SkyMap:
    """A mask or completeness map: zero where it is missing or negligible, and nowhere negative."""
    sky = read_map(options, key)
    values = np.nan_to_num(sky.values, copy=False)
    negligible = (values <= _negligible_weight(values, sky.origin)) & (values != 0)
    if negligible.any():
        log.info("%s: took %d negligible weights as zero.", sky.origin, np.count_nonzero(negligible))
        values[negligible] = 0.0
    if not values.any():
        raise InputError(f"{sky.origin}: the {key} is empty: no pixel has a positive weight")
    return sky


def regraded(values: FloatArray, nside: int, origin: str, *, total: bool = False) -> FloatArray:
    """The mean of the sub-pixels (their sum, if `total`), or a copy in each sub-pixel."""
    before = hp.npix2nside(values.size)
    if before == nside:
        return values
    if not (hp.isnsideok(before, nest=True) and hp.isnsideok(nside, nest=True)):
        raise InputError(f"{origin}: cannot go from Nside {before} to {nside}; both must be powers of two")
    return hp.ud_grade(values, nside, power=-2 if total else None)
