"""The windows of a spectrum, against a direct sum over pairs of pixels."""

import healpy as hp
import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from support import cap, config, counts, galaxies

from fsb_likelihood.estimator.mask_transfer import fine_mask_window
from fsb_likelihood.measurement.config import load_options, read_config
from fsb_likelihood.measurement.survey import Survey

NSIDE = 8


def test_windows_with_the_masks_fine_power_are_exact_on_a_mask_with_holes():
    mask = cap(NSIDE) * (np.random.default_rng(0).random(12 * NSIDE**2) > 0.05)
    settings = config(galaxies(counts=counts(NSIDE), mask=mask), bandpowers={"width": 4}, filters={"edges": [2, 10]})
    estimator = Survey(read_config(load_options(settings))).estimator
    statistic, ell = estimator.plan.statistics[0], np.arange(3 * NSIDE)
    spectrum, decoupling = 1 / (1 + (ell / 5) ** 2), estimator.coupling.decoupling(statistic)

    directions = np.array(hp.pix2vec(NSIDE, np.flatnonzero(mask)))
    legendre = legvander(directions.T @ directions, ell[-1])
    correlation = legendre @ (spectrum * (2 * ell + 1) / (4 * np.pi))
    wanted = decoupling.matrix @ np.einsum("ij,ijl->l", correlation, legendre) * 4 * np.pi / mask.size**2

    assert np.abs(decoupling.window @ spectrum / wanted - 1).max() > 1e-3
    assert_allclose((decoupling.window + fine_mask_window(estimator, statistic)) @ spectrum, wanted, rtol=1e-8)
