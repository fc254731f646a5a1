"""The filters W^L_ell (eq. 7 of arXiv:2409.07980), as arrays of shape (n_filter, lmax + 1)."""

import numpy as np

from ..runtime.arrays import FloatArray, IntArray


def tophat_filters(edges: IntArray, *, lmax: int) -> FloatArray:
    """One for edges[L] <= ell < edges[L + 1], and zero elsewhere."""
    ell = np.arange(lmax + 1)
    return ((ell >= edges[:-1, None]) & (ell < edges[1:, None])).astype(float)


def cosine_filters(edges: IntArray, *, lmax: int) -> FloatArray:
    """Overlapping filters: each peaks at its band's centre and reaches zero at its neighbours' centres.

    They add up to one between the first and last centres, and vanish outside the outer edges.
    """
    knots = np.concatenate([[edges[0] - 1], (edges[:-1] + edges[1:] - 1) / 2, [edges[-1]]])
    tents = [np.interp(np.arange(lmax + 1), knots, peak) for peak in np.eye(knots.size)[1:-1]]
    return np.sin(np.pi / 2 * np.array(tents)) ** 2
