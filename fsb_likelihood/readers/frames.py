"""The coordinate frames on the sky, and the rotations between them."""

from functools import cache

import healpy as hp
import numpy as np

from ..runtime.arrays import FloatArray

FRAMES = ("equatorial", "galactic", "ecliptic")
_HEALPY_LETTERS = dict(zip(FRAMES, "CGE", strict=True))


@cache
def rotation_matrix(source: str, target: str) -> FloatArray:
    """The matrix that takes a direction's Cartesian components in the frame `source` to those in `target`."""
    if source == target:
        return np.eye(3)
    return np.asarray(hp.Rotator(coord=[_HEALPY_LETTERS[source], _HEALPY_LETTERS[target]]).mat)
