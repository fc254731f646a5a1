"""The loops over all particles, compiled by numba. Each has one thread, so a result never depends on the machine."""

import math

import numpy as np

from ...runtime.arrays import FloatArray, IntArray
from ...runtime.errors import import_extra

numba = import_extra("numba", extra="lightcone", purpose="The kind lightcone")
_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")
_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")

# arctan(t) / t as a polynomial in t^2 on [0, 1], highest power first: good to 1e-8, and far faster than the library's.
_SQUARES = (1 + np.cos(np.pi * (np.arange(9) + 0.5) / 9)) / 2
_ARCTAN = tuple(np.polyfit(_SQUARES, np.arctan(_SQUARES**0.5) / _SQUARES**0.5, 8).tolist())


@_compiled
def add_multiple(target: FloatArray, factor: float, values: FloatArray) -> None:
    """target += factor values, with no temporary array."""
    for place in range(target.size):
        target[place] += np.float32(factor) * values[place]


@_inlined
def _cloud(start: int, displacement: float, n: int) -> tuple[np.uint64, np.uint64, float]:
    """The mesh points below and above a particle on one axis, and the share of the upper one."""
    position = start + 0.5 + displacement
    whole = math.floor(position)
    lower = whole if 0 <= whole < n else whole % n
    return np.uint64(lower), np.uint64(lower + 1 if lower + 1 < n else 0), position - whole


@_compiled
def deposit(displacement: FloatArray) -> FloatArray:
    """The density 1 + delta on the mesh, by cloud-in-cell. Particles start midway between its points."""
    n = displacement.shape[1]
    density = np.zeros((n, n, n), np.float32)
    for i, j, k in np.ndindex(n, n, n):
        x0, x1, dx = _cloud(i, displacement[0, i, j, k], n)
        y0, y1, dy = _cloud(j, displacement[1, i, j, k], n)
        z0, z1, dz = _cloud(k, displacement[2, i, j, k], n)
        for x, x_share in ((x0, 1 - dx), (x1, dx)):
            density[x, y0, z0] += x_share * (1 - dy) * (1 - dz)
            density[x, y0, z1] += x_share * (1 - dy) * dz
            density[x, y1, z0] += x_share * dy * (1 - dz)
            density[x, y1, z1] += x_share * dy * dz
    return density


@_compiled
def kick(displacement: FloatArray, velocity: FloatArray, kept: float, factor: float, force: tuple) -> None:
    """velocity -> kept velocity + factor force, with the three meshes of `force` interpolated as in `deposit`."""
    n = displacement.shape[1]
    for i, j, k in np.ndindex(n, n, n):
        x0, x1, dx = _cloud(i, displacement[0, i, j, k], n)
        y0, y1, dy = _cloud(j, displacement[1, i, j, k], n)
        z0, z1, dz = _cloud(k, displacement[2, i, j, k], n)
        for axis in range(3):
            mesh = force[axis]
            lower = (1 - dy) * ((1 - dz) * mesh[x0, y0, z0] + dz * mesh[x0, y0, z1])
            lower += dy * ((1 - dz) * mesh[x0, y1, z0] + dz * mesh[x0, y1, z1])
            upper = (1 - dy) * ((1 - dz) * mesh[x1, y0, z0] + dz * mesh[x1, y0, z1])
            upper += dy * ((1 - dz) * mesh[x1, y1, z0] + dz * mesh[x1, y1, z1])
            velocity[axis, i, j, k] = kept * velocity[axis, i, j, k] + factor * ((1 - dx) * lower + dx * upper)


@_inlined
def _quarter_turns(x: float, y: float) -> float:
    """The longitude of (x, y) in units of 90 degrees, from 0 to 4."""
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y), 1e-30)
    series = 0.0
    for place in range(9):
        series = series * ratio**2 + _ARCTAN[place]
    angle = series * ratio * (2 / math.pi)
    angle = 1 - angle if abs(y) > abs(x) else angle
    angle = 2 - angle if x < 0 else angle
    return 4 - angle if y < 0 else angle


@_inlined
def _ring_pixel(nside: int, turns: float, z: float) -> float:
    """The HEALPix pixel in RING order (Gorski et al., astro-ph/0409513) at cos(theta) = z, without a branch."""
    rising, falling = np.floor(nside * (0.5 + turns - 0.75 * z)), np.floor(nside * (0.5 + turns + 0.75 * z))
    ring = nside + rising - falling  # from zero, within the belt
    place = np.floor((rising + falling - nside + 1 + (ring - 2 * np.floor(ring / 2))) / 2)
    in_belt = 2 * nside * (nside - 1) + 4 * nside * ring + (place - 4 * nside if place >= 4 * nside else place)

    across, reach = turns - np.floor(turns), nside * math.sqrt(3 * max(1 - abs(z), 0.0))
    ring = np.floor(across * reach) + np.floor((1 - across) * reach) + 1  # from the nearer pole
    first = 2 * ring * (ring - 1) if z > 0 else 12 * nside**2 - 2 * ring * (ring + 1)
    return in_belt if abs(z) <= 2 / 3 else first + min(np.floor(turns * ring), 4 * ring - 1)


@_compiled
def pixels_of(nside: int, directions: FloatArray) -> IntArray:
    """The pixel of each unit vector in (3, n)."""
    pixels = np.empty(directions.shape[1], np.int32)
    for place in range(pixels.size):
        turns = _quarter_turns(directions[0, place], directions[1, place])
        pixels[place] = np.int32(_ring_pixel(nside, turns, directions[2, place]))
    return pixels


@_compiled
def observe(
    position: FloatArray, velocity: FloatArray, offset: FloatArray, lag: tuple, speed: tuple, seen: FloatArray
) -> None:
    """Drift particles (3, n), moved by `offset`, to the lightcone, and fill `seen` (6, n).

    Its rows are the unit vector, the distance, the distance in redshift space, and the drift in D. `lag` and `speed`
    are straight lines in distance, as (value at zero, slope): D less that of the particles, and f D.
    """
    for place in range(position.shape[1]):
        x, y, z = position[0, place] + offset[0], position[1, place] + offset[1], position[2, place] + offset[2]
        vx, vy, vz = velocity[0, place], velocity[1, place], velocity[2, place]
        drift = lag[0] + lag[1] * math.sqrt(x**2 + y**2 + z**2)
        x, y, z = x + drift * vx, y + drift * vy, z + drift * vz
        distance = math.sqrt(x**2 + y**2 + z**2) + 1e-20
        x, y, z = x / distance, y / distance, z / distance
        seen[0, place], seen[1, place], seen[2, place], seen[3, place] = x, y, z, distance
        seen[4, place] = distance + (speed[0] + speed[1] * distance) * (x * vx + y * vy + z * vz)
        seen[5, place] = drift


@_compiled
def accumulate(
    maps: FloatArray,
    pixels: IntArray,
    seen: FloatArray,
    growth: float,
    operators: FloatArray,
    biases: FloatArray,
    selections: FloatArray,
    distance_rows: IntArray,
    bin_width: float,
) -> None:
    """Add particles to `maps` (n_field, n_pixel), each with the weight selection(distance) (1 + sum of b O D^order).

    `operators` (4, n) are today's delta, delta^2 / 2, s^2 / 2 and delta^3 / 6, and `biases` (n_field, 4) their
    coefficients. `selections` (n_field, n_bin) is in bins of the distance in the row `distance_rows` of `seen`.
    """
    weights, bins, last_bin = np.empty(pixels.size), np.empty(pixels.size, np.int32), selections.shape[1] - 1.0
    for field in range(len(maps)):
        b1, b2, bs, b3 = biases[field]
        distances, selection, sky = seen[distance_rows[field]], selections[field], maps[field]
        for place in range(pixels.size):
            d = growth + seen[5, place]
            higher = b2 * operators[1, place] + bs * operators[2, place] + d * b3 * operators[3, place]
            weights[place] = 1 + d * (b1 * operators[0, place] + d * higher)
            bins[place] = np.int32(min(max(distances[place] / bin_width, 0.0), last_bin))
        for place in range(pixels.size):
            sky[np.uint32(pixels[place])] += weights[place] * selection[np.uint32(bins[place])]
