"""The shot noise of a sample of galaxies (eq. 33 and appendix D of arXiv:2409.07980)."""

from typing import NamedTuple


class PoissonAmplitudes(NamedTuple):
    """Shot noise adds `pair` to a sample's C_ell, and `pair` (C_l1 + C_l2 + C_l3) + `triple` to its bispectrum.

    The values below are those of unweighted galaxies in a uniform survey; docs/conventions.md has the others.
    """

    pair: float  # N2 = 1/nbar, in steradians
    triple: float  # N3 = 1/nbar^2


NO_SHOT_NOISE = PoissonAmplitudes(0.0, 0.0)
