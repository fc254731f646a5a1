"""One entry under `tracers`: a checked field on its masks."""

import logging
import re
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np

from ..core.fields import FieldKind, kind_of_input
from ..estimator.footprint import Footprint, overdensity_of_counts
from ..estimator.transforms import Transforms
from ..readers.catalogues import Catalogue, catalogue_nz, read_catalogue
from ..readers.maps import SkyAlm, SkyMap, read_map, read_sky, read_weights, regraded
from ..readers.nz import read_nz
from ..readers.options import Options
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, import_extra

log = logging.getLogger(__name__)

_SHARED_KEYS = ("mask", "square_mask", "apodize", "pixel_window")
_GALAXY_KEYS = (*_SHARED_KEYS, "nz", "completeness")
_KEYS = {
    "counts": (*_GALAXY_KEYS, "weight_moments"),
    "overdensity": (*_GALAXY_KEYS, "weight_moments", "nbar", "masked_on_input"),
    "catalogue": (*_GALAXY_KEYS, "randoms"),
    "convergence": (*_SHARED_KEYS, "masked_on_input"),
}
TRACER_KEYS = {*_KEYS, *(key for keys in _KEYS.values() for key in keys)}
_FEW_RANDOMS = 10  # per galaxy


@dataclass(frozen=True)
class TracerInput:
    name: str
    kind: FieldKind
    footprint: Footprint
    weighted_map: FloatArray | None  # the field times its mask; None where only mocks are wanted
    nz: tuple[FloatArray, FloatArray] | None  # z and dN/dz, of a sample
    pixelated: bool  # whether the signal carries the pixel window
    frame: str | None


@dataclass(frozen=True)
class _Parts:
    """A tracer's files, read but not yet brought to one resolution."""

    options: Options
    key: str  # the one that holds the data, such as `counts`
    data: SkyMap | SkyAlm | Catalogue | None
    weights: dict[str, SkyMap]  # whichever of mask, completeness and square_mask are given

    @property
    def kind(self) -> FieldKind:
        return kind_of_input(self.key)


def _check_name(name: Any, where: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
        raise InputError(
            f"{where}: the tracer name {name!r} will prefix parameter names, so it must start with a letter "
            "and hold at most 32 ASCII letters, digits and underscores"
        )


def _read_parts(options: Options, need_data: bool) -> _Parts:
    kind = "overdensity"
    data: SkyMap | SkyAlm | Catalogue | None = None
    if need_data or any(key in options for key in _KEYS):
        kind = options.one_of(*_KEYS)
        if kind == "catalogue":
            data = read_catalogue(options, kind)
        elif options.get(kind) is not True or need_data:
            data = read_sky(options, kind) if kind == "convergence" else read_map(options, kind)
    for key in options.values:
        if key in options and key not in (kind, *_KEYS[kind]):
            raise options.error(key, f"does not apply to {kind}")
    if "randoms" not in options:
        options.get("mask")
    keys = [key for key in ("mask", "completeness", "square_mask") if options.get(key, False) is not False]
    return _Parts(options, kind, data, {key: read_weights(options, key) for key in keys})


def _common_nside(parts: list[_Parts], nside: int | None, where: str) -> int:
    maps = [part.data for part in parts if isinstance(part.data, SkyMap)]
    sizes = {sky.origin: sky.nside for sky in maps or [p.weights["mask"] for p in parts if "mask" in p.weights]}
    if nside is None and len(set(sizes.values())) != 1:
        found = f"the maps disagree in size (Nside {sizes})" if sizes else "no map sets the resolution"
        raise InputError(f"{where}: {found}; set `nside`")
    for sky in maps:
        if nside is not None and sky.nside < nside:
            raise InputError(f"{sky.origin}: has Nside {sky.nside}, below the requested {nside}")
    return nside or next(iter(sizes.values()))


def _common_frame(parts: list[_Parts]) -> str | None:
    skies = [sky for part in parts for sky in (part.data, *part.weights.values())]
    frames = {sky.origin: sky.frame for sky in skies if isinstance(sky, SkyMap | SkyAlm) and sky.frame}
    if len(set(frames.values())) > 1:
        raise InputError(f"the maps are in different frames, {frames}; rotate them into one with healpy.Rotator")
    return next(iter(frames.values()), None)


def _check_counts(counts: FloatArray, origin: str, weighted: bool) -> None:
    if counts.min() < 0:
        raise InputError(f"{origin}: has negative counts inside the mask; if it is an overdensity, use `overdensity`")
    if not counts.any():
        raise InputError(f"{origin}: the sample is empty inside the mask; are both in the same frame?")
    if not weighted and np.any(counts % 1):
        log.warning("%s: the counts are not whole numbers; set `weight_moments` for the right shot noise.", origin)


def _check_overdensity(delta: FloatArray, origin: str) -> None:
    if delta.min() >= 0 or (delta.mean() > 0.5 and delta.mean() > 0.5 * delta.std()):
        raise InputError(
            f"{origin}: has mean {delta.mean():.3g} and minimum {delta.min():.3g} inside the mask, "
            "so it is not an overdensity; if it holds counts, use `counts`"
        )


def _check_mask_fits(counts: FloatArray, expected: FloatArray, origin: str, mask_origin: str) -> None:
    """Refuse a mask with wide areas where galaxies are expected and none are found."""
    nside = hp.npix2nside(counts.size)
    if not hp.isnsideok(nside, nest=True):
        return
    coarse = min(nside, 16)
    patch = hp.vec2pix(coarse, *hp.pix2vec(nside, inside := np.flatnonzero(expected)))
    found, wanted = np.bincount(patch, counts[inside]), np.bincount(patch, expected[inside])
    empty = wanted[(wanted > 10) & (found < 0.05 * wanted)].sum() / wanted.sum()
    if empty > 0.05:
        raise InputError(
            f"{mask_origin} does not fit {origin}: {empty:.0%} of the mask's area holds almost no galaxies. "
            "Are they in different frames (equatorial, Galactic) or orderings (RING, NESTED)? Rotate the mask with "
            "healpy.Rotator(coord='GC').rotate_map_pixel, set `ordering`, or give a catalogue's mask its `frame`."
        )


def _weight_moments(options: Options) -> FloatArray:
    if "weight_moments" not in options:
        return np.ones(2)
    moments = options.numbers("weight_moments", minimum=0)
    if moments.size != 2 or not moments.all():
        raise options.error("weight_moments", "must be two positive numbers, <w^2>/<w> and <w^3>/<w>")
    return moments


def _randoms_map(part: _Parts, nside: int, frame: str | None) -> SkyMap:
    randoms = read_catalogue(part.options, "randoms")
    assert isinstance(part.data, Catalogue)
    if (ratio := randoms.ra.size / part.data.ra.size) < _FEW_RANDOMS:
        log.warning("%s: only %.1f randoms per galaxy; their shot noise will matter.", randoms.origin, ratio)
    counts = randoms.counts(nside, frame)
    return SkyMap(counts / np.median(counts[counts > 0]), randoms.origin)


def _masked_values(part: _Parts, mask: FloatArray, nside: int, frame: str | None) -> tuple[FloatArray, FloatArray]:
    """The data at the resolution of `mask`, zero outside it, and the mask less the missing pixels."""
    data = part.data
    if isinstance(data, Catalogue):
        values = data.counts(hp.npix2nside(mask.size), frame)
    elif isinstance(data, SkyAlm):
        lmax, stored = 3 * nside - 1, hp.Alm.getlmax(data.values.size)
        values = Transforms(nside).synthesis(hp.resize_alm(data.values, stored, stored, lmax, lmax))
    else:
        assert data is not None
        values = data.values
    missing = np.isnan(values) & (mask > 0)
    if missing.any():
        log.warning("%s: masked %d pixels that are UNSEEN or NaN inside the mask.", data.origin, missing.sum())
        mask = np.where(missing, 0.0, mask)
        if not mask.any():
            raise InputError(f"{data.origin}: has no valid pixel inside the mask")
    return np.where(mask > 0, values, 0.0), mask


def _square_mask(part: _Parts, mask: FloatArray, nside: int) -> FloatArray | None:
    given = part.weights.get("square_mask")
    if given is None and "apodize" not in part.options:
        return None
    square = (mask > 0) * (1.0 if given is None else regraded(given.values, nside, given.origin))
    if "apodize" in part.options:
        namaster = import_extra("pymaster", extra="namaster", purpose="Apodising a mask")
        square = namaster.mask_apodization(square, part.options.positive("apodize"), apotype="C1")
    if not square.any():
        raise part.options.error("square_mask", "leaves no pixel inside the mask")
    return square


def _build(name: str, part: _Parts, nside: int, frame: str | None) -> TracerInput:
    options, data, weights = part.options, part.data, dict(part.weights)
    if "randoms" in options:
        weights["completeness"] = _randoms_map(part, nside, frame)
    mask_sky = weights.get("mask") or weights["completeness"]

    # Work at the data's own resolution, so that a masked sub-pixel never leaks into a coarser one.
    native = data.nside if isinstance(data, SkyMap) else nside
    if isinstance(data, Catalogue) and "randoms" not in options:
        native = max(nside, mask_sky.nside)
    mask = regraded(mask_sky.values, native, mask_sky.origin)
    if mask_sky.nside != native:
        log.info("%s: regraded from Nside %d to %d.", mask_sky.origin, mask_sky.nside, native)
    if "completeness" in weights:
        completeness = regraded(weights["completeness"].values, native, weights["completeness"].origin)
        mask = mask * (completeness > 0)
        if not mask.any():
            raise options.error("mask", "does not overlap the completeness map")
    else:
        uniform = not part.kind.is_sample or options.get("completeness", None) is False
        completeness = np.ones_like(mask) if uniform else mask

    weighted_map, pixel_area = None, 4 * np.pi / (12 * nside**2)
    moments, nbar = _weight_moments(options), options.positive("nbar", None)
    if data is not None:
        values, mask = _masked_values(part, mask, nside, frame)
        if part.key in ("overdensity", "convergence"):
            if not options.flag("masked_on_input", False):
                values = values * mask
            if part.key == "overdensity":
                _check_overdensity(values[mask > 0] / mask[mask > 0], data.origin)
            weighted_map = regraded(values, nside, data.origin)
    seen = mask > 0
    mask, completeness = (regraded(each, nside, mask_sky.origin) for each in (mask, completeness * seen))
    completeness = completeness / completeness[mask > 0].mean()

    nz = read_nz(options) if "nz" in options else None
    if isinstance(data, Catalogue):
        inside = seen[data.pixels(native, frame)]
        if not data.weight[inside].any():
            raise InputError(f"{data.origin}: the sample is empty inside the mask; set the mask's `frame`")
        weight = data.weight[inside]
        moments = np.array([np.sum(weight**2), np.sum(weight**3)]) / weight.sum()
        if nz is None and data.z is not None:
            nz = catalogue_nz(data.z[inside], weight, data.origin)
    if nz is None and part.kind.is_sample:
        raise options.error("nz", "is missing")
    if data is not None and part.key in ("counts", "catalogue"):
        _check_counts(values[seen], data.origin, isinstance(data, Catalogue) or "weight_moments" in options)
        counts = regraded(values, nside, data.origin, total=True)
        weighted_map, mean_count = overdensity_of_counts(counts, mask, completeness)
        _check_mask_fits(counts / moments[0], mean_count * completeness / moments[0], data.origin, mask_sky.origin)
        nbar = mean_count / pixel_area

    noise = None if nbar is None else (float(moments[0] / nbar), float(moments[1] / nbar**2))
    footprint = Footprint(mask, completeness, _square_mask(part, mask, nside), noise)
    pixelated = options.flag("pixel_window", part.kind.pixelated)
    return TracerInput(name, part.kind, footprint, weighted_map, nz, pixelated, frame)


def read_tracers(section: Options, nside: int | None, *, need_data: bool) -> dict[str, TracerInput]:
    if not section.values:
        raise InputError(f"{section.where}: is empty")
    for name in section.values:
        _check_name(name, section.where)
    parts = {name: _read_parts(section.section(name, TRACER_KEYS), need_data) for name in section.values}
    nside = _common_nside(list(parts.values()), nside, section.where)
    frame = _common_frame(list(parts.values()))
    return {name: _build(name, part, nside, frame) for name, part in parts.items()}
