"""The kernels of matter and of the bias operators in perturbation theory, to any order, for Einstein-de Sitter growth.

Galaxies are the matter weighted by a function of the linear field at its starting point, as in a lightcone mock:

    1 + delta_g = (1 + delta) [1 + b1L delta_L + (b2L / 2) delta_L^2 + (bsL / 2) s_L^2 + (b3 / 6) delta_L^3].

Regrouped by the Eulerian b1 = 1 + b1L, b2 = b2L + 8 b1L / 21 and bs = bsL - 4 b1L / 7, that is

    delta_g = b1 O_m + b2 O_b2 + bs O_bs + b3nl O_b3nl + b3 O_b3,     with b3nl = b1L.

O_m is the matter density. O_b2 and O_bs begin at second order, and O_b3nl and O_b3 at third.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...runtime.arrays import FloatArray

OPERATORS = ("m", "b2", "bs", "b3nl", "b3")
_LOWEST_ORDERS = np.array([1, 2, 2, 3])  # of the Lagrangian operators delta, delta^2 / 2, s^2 / 2 and delta^3 / 6
# From the matter density and those four, each times 1 + delta, to OPERATORS.
_REGROUPING = np.array([[1, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [-1, 1, -8 / 21, 4 / 7, 0], [0, 0, 0, 0, 1]])

Waves = frozenset[int]


def _dot(first: FloatArray, second: FloatArray) -> FloatArray:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def kernels(momenta: Sequence[FloatArray], *, closed_loop: bool = False) -> FloatArray:
    """n! times the symmetric kernel of each of `OPERATORS` for n `momenta` (3, n_sample); shape (5, n_sample).

    It is the amplitude of the product of n plane waves, built up from that of each subset of them. The density and the
    velocity divergence follow the usual recursion (Bernardeau et al., astro-ph/0112551, eqs. 43 and 44), and a
    Lagrangian operator is constant along the flow. With `closed_loop` the last two momenta are q and -q; no operator
    then holds both, since its mean is subtracted.
    """
    count, size = len(momenta), max(each.shape[-1] for each in momenta)
    loop = frozenset([count - 2, count - 1] if closed_loop else [-1])
    total: dict[Waves, FloatArray] = {}
    density: dict[Waves, FloatArray | float] = {}
    velocity: dict[Waves, FloatArray] = {}  # theta k / k^2
    weights: dict[Waves, FloatArray] = {}  # the Lagrangian operators at the Eulerian position
    advected = np.zeros((4, size))
    for n in range(1, count + 1):
        for waves in map(frozenset, combinations(range(count), n)):
            if waves == loop:  # a wave of no wavenumber: it moves nothing, and the operators still drift
                own = np.array([[-2.0], [0], [0], [0]])
                total[waves], density[waves], velocity[waves], weights[waves] = (
                    np.zeros((3, 1)),
                    0.0,
                    np.zeros((3, 1)),
                    own,
                )
                continue
            k = total[waves] = np.sum(np.broadcast_arrays(*(momenta[each] for each in waves)), axis=0)
            squared, initial = _dot(k, k), np.zeros((4, size))
            if not loop <= waves:
                initial[n == _LOWEST_ORDERS] = 1.0
            if n == 2:
                one, two = (momenta[each] for each in waves)
                initial[2] = _dot(one, two) ** 2 / (_dot(one, one) * _dot(two, two)) - 1 / 3
            splits = [(part, waves - part) for m in range(1, n) for part in map(frozenset, combinations(waves, m))]
            continuity = sum(_dot(k, velocity[a]) * density[b] for a, b in splits)
            euler = squared / 2 * sum(_dot(velocity[a], velocity[b]) for a, b in splits)
            norm = (2 * n + 3) * (n - 1)
            density[waves] = ((2 * n + 1) * continuity + 2 * euler) / norm if splits else 1.0
            velocity[waves] = k / squared * ((3 * continuity + 2 * n * euler) / norm if splits else 1.0)
            drift = sum(_dot(velocity[a], total[b]) * weights[b] for a, b in splits)
            weights[waves] = initial + drift / np.maximum(n - _LOWEST_ORDERS, 1)[:, None]
            if n == count:
                advected = weights[waves] + sum(density[a] * weights[b] for a, b in splits)
    return _REGROUPING @ np.vstack([density[frozenset(range(count))] * np.ones(size), advected])
