"""Catalogues of galaxies or randoms."""

import logging
from dataclasses import dataclass

import healpy as hp
import numpy as np

from ..core.redshifts import table_of
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from .maps import HEALPY_FRAMES
from .options import Options
from .tables import Table, read_table

log = logging.getLogger(__name__)

_USUAL_NAMES = {
    "ra": ("ra", "ra_deg", "raj2000"),
    "dec": ("dec", "dec_deg", "dej2000", "decj2000"),
    "z": ("z", "redshift"),
    "weight": ("weight", "weights", "w"),
}


@dataclass(frozen=True)
class Catalogue:
    origin: str
    ra: FloatArray  # degrees
    dec: FloatArray
    weight: FloatArray
    z: FloatArray | None

    def pixels(self, nside: int, frame: str | None) -> np.ndarray:
        lon, lat = self.ra, self.dec
        if frame not in (None, "equatorial"):
            lon, lat = hp.Rotator(coord=["C", HEALPY_FRAMES[str(frame)]])(lon, lat, lonlat=True)
        return np.atleast_1d(hp.ang2pix(nside, lon, lat, lonlat=True))

    def counts(self, nside: int, frame: str | None) -> FloatArray:
        return np.bincount(self.pixels(nside, frame), self.weight, minlength=12 * nside**2).astype(float)


def _column(table: Table, details: Options, role: str) -> FloatArray | None:
    if details.get(role, None) is False:
        return None
    place = table.index(details.get(role)) if role in details else table.find(*_USUAL_NAMES[role])
    if place is None and role in ("ra", "dec"):
        found = f"its columns are {table.names}" if table.names else "it has no header"
        raise InputError(f"{table.origin}: no {role} column ({found}); give {{file: ..., {role}: name or number}}")
    if place is None and role == "weight" and (unused := [n for n in table.names or [] if "weight" in n.lower()]):
        raise InputError(f"{table.origin}: has the columns {unused}; name one as `weight`, or say `weight: false`")
    return None if place is None else table.numbers(place)


def read_catalogue(options: Options, key: str) -> Catalogue:
    source, details = options.source(key, [*_USUAL_NAMES, "z_range"])
    table = read_table(source, details.where)
    found = {role: _column(table, details, role) for role in _USUAL_NAMES}
    columns = {role: values for role, values in found.items() if values is not None}
    if len({values.size for values in columns.values()}) > 1 or not {"ra", "dec"} <= set(columns):
        raise InputError(f"{table.origin}: needs ra and dec, and columns of equal length")

    keep = np.all([np.isfinite(values) for values in columns.values()], axis=0)
    if not keep.all():
        log.warning("%s: dropped %d of %d rows with NaN or missing entries.", table.origin, np.sum(~keep), keep.size)
    if "z_range" in details:
        limits = details.numbers("z_range")
        if limits.size != 2 or "z" not in columns:
            raise details.error("z_range", "needs two numbers and a column of redshifts")
        keep &= (columns["z"] >= limits[0]) & (columns["z"] < limits[1])
    if not keep.any():
        raise InputError(f"{table.origin}: the sample is empty")
    columns = {role: values[keep] for role, values in columns.items()}

    ra, dec = columns["ra"], columns["dec"]
    if np.abs(dec).max() > 90 or ra.min() < -180 or ra.max() > 360:
        raise InputError(f"{table.origin}: positions must be degrees, with |dec| <= 90 and ra from -180 to 360")
    weight = columns.get("weight", np.ones(ra.size))
    if weight.min() < 0 or not weight.any():
        raise InputError(f"{table.origin}: weights must not be negative, nor all zero")
    log.info("%s: %d objects, with the columns %s.", table.origin, ra.size, ", ".join(columns))
    return Catalogue(table.origin, ra, dec, weight, columns.get("z"))


def catalogue_nz(z: FloatArray, weight: FloatArray, origin: str) -> tuple[FloatArray, FloatArray]:
    """A weighted histogram with a thousand objects or more per bin, so that its noise adds no power."""
    if z.min() < 0 or z.min() == z.max():
        raise InputError(f"{origin}: redshifts run from {z.min():g} to {z.max():g}; set z_range, or give an nz file")
    density, edges = np.histogram(z, int(np.clip(z.size // 1000, 10, 200)), weights=weight, density=True)
    return table_of(edges, density)
