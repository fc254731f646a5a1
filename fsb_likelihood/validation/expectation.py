"""What the masked estimator should give on average, from the full sky of the same mocks."""

import numpy as np

from ..core.statistic import TRANSFER_TEMPLATES
from ..dataset.model import Block
from ..estimator.separable import Separable, separable_fsb, shape_functions, template_coefficients
from ..measurement.survey import Survey
from ..runtime.arrays import FloatArray
from ..simulation.settings import MockSettings


def _template_mix(settings: MockSettings, name: str) -> FloatArray:
    """The mocks' bispectrum in terms of the tree, quadratic and cosine templates."""
    if settings.kind.startswith("lpt"):
        return np.array([0.0, 1.0, -1.0] if settings.kind == "lpt" else [0.0, 1.0, 1.0])
    b1, b2, bs = (settings.params.get(f"{name}_{p}", absent) for p, absent in (("b1", 1), ("b2", 0), ("bs", 0)))
    return np.array([b1, b2 - bs / 3, bs])


def _block_terms(
    survey: Survey, settings: MockSettings, block: Block, spectra: FloatArray
) -> tuple[FloatArray, FloatArray]:
    names, fields = block.statistic.tracers, survey.estimator.fields
    if not block.statistic.filters:
        plain = survey.estimator.coupling.decoupling(block.statistic).window[block.bands]
        spectrum = spectra[fields.index(names[0]), fields.index(names[1])]
        return np.ones(block.ell.size), (block.window - plain) @ spectrum
    repeated, odd = (fields.index(pick(names, key=names.count)) for pick in (max, min))
    shape = Separable(
        shape_functions(spectra[repeated, repeated], spectra[repeated, odd]), template_coefficients(names)
    )
    filters = survey.plan.filters[list(block.statistic.filters)]
    templates = separable_fsb(survey.estimator.quadrature, shape, filters) @ block.window.T
    transfer = np.ones((len(TRANSFER_TEMPLATES), 1)) if block.transfer is None else block.transfer
    mix = _template_mix(settings, fields[repeated])
    factor = mix @ (transfer * templates)[:3] / (mix @ templates[:3])
    return factor, np.array(block.poisson or (0.0, 0.0)) @ (transfer * templates)[3:]


def expectation(survey: Survey, settings: MockSettings, spectra: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A factor on each point's full-sky signal, and what is added to it: Poisson terms and a corrected window.

    `spectra` (n_field, n_field, n_ell) are the full sky's, without shot noise, averaged over the mocks.
    """
    factors, offsets = zip(*(_block_terms(survey, settings, each, spectra) for each in survey.blocks), strict=True)
    return np.concatenate(factors), np.concatenate(offsets)
