"""Where the Limber approximation, which has no redshift-space distortions, is too rough for a dataset."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..core.statistic import filter_range
from ..dataset.model import Dataset
from ..theory.projection.folding import padded
from ..theory.projection.limber_error import TOLERATED_ERROR, limber_error, lowest_safe_multipole

_TOLERATED_CROSS_ERROR = 0.01  # of the auto-spectra


def limber_warnings(kept: Dataset) -> Iterator[str]:
    """For each sample, and each pair of samples, that has points where the two projections differ."""
    for name, sample in kept.samples.items():
        blocks = [block for block in kept.blocks if block.statistic.tracers.count(name) > 1]
        centres = [block.ell.min() for block in blocks] + [
            np.mean(filter_range(kept.filters[number])) for b in blocks for number in b.statistic.filters
        ]
        if centres and min(centres) < (safe := lowest_safe_multipole(sample)):
            yield (
                f"{name}: points near ell = {min(centres):.0f} are kept, but below ell = {safe} the Limber "
                "approximation and the neglect of redshift-space distortions are together wrong by over "
                f"{TOLERATED_ERROR:.0%} for its n(z). Use projection: exact, or raise ell_min."
            )
    for pair in combinations(kept.samples, 2):
        if centres := [ell for block in kept.blocks if set(pair) <= set(block.statistic.tracers) for ell in block.ell]:
            errors = np.abs(limber_error(*(kept.samples[name] for name in pair)))
            if (worst := np.interp(centres, np.arange(errors.size), errors, right=0).max()) > _TOLERATED_CROSS_ERROR:
                yield (
                    f"{' x '.join(pair)}: the Limber approximation and the neglect of redshift-space distortions are "
                    f"wrong by up to {worst:.0%} of the auto-spectra. Use projection: exact, or raise ell_min."
                )


def limber_shift(kept: Dataset) -> float:
    """By how many sigma, all together, the exact projection would move the samples' auto-spectra."""
    shifts = np.zeros(kept.values.size)
    for block, span in kept.spans():
        if not block.statistic.filters and len(set(block.statistic.tracers)) == 1:
            sample = kept.samples[block.statistic.tracers[0]]
            shifts[span] = kept.values[span] * (
                block.window @ padded(limber_error(sample, sample), block.window.shape[1])
            )
    return float(np.linalg.norm(shifts / np.sqrt(np.diag(kept.covariance))))
