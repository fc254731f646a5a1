"""How a tracer depends on its parameters: radial kernels, each multiplied by a product of parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pyccl as ccl

from ...core.fields import CMB_LENSING, GALAXIES
from ...runtime.arrays import FloatArray
from .radial import Radial, Sightline

# Polynomials in b1(z): Lazeyras et al. (arXiv:1511.01096) for b2, and no Lagrangian tidal bias for the rest.
COEVOLUTION = {"b2": (0.412, -2.143, 0.929, 0.008), "bs": (4 / 7, -4 / 7), "b3nl": (-1.0, 1.0)}
HIGHER_ORDERS = ("b2", "bs", "b3nl", "bk2")

Monomial = tuple[tuple[str, str], ...]  # (tracer, parameter) factors, sorted


@dataclass(frozen=True, eq=False)
class TracerModel:
    free: frozenset[str] = frozenset()  # the optional parameters that are given
    evolution: str | tuple[FloatArray, FloatArray] = "constant"  # or "inverse_growth", or a table
    coevolution: frozenset[str] = frozenset()

    def has(self, parameter: str) -> bool:
        return parameter in self.free or parameter in self.coevolution


@dataclass(frozen=True, eq=False)
class Model:
    bispectrum: str = "tree"
    baryons: bool = False
    power_spectrum: str = "halofit"
    tracers: Mapping[str, TracerModel] = field(default_factory=dict)

    def of(self, name: str) -> TracerModel:
        return self.tracers.get(name) or TracerModel()


@dataclass(frozen=True)
class Piece:
    monomial: Monomial
    sample: str | None  # whose n(z) multiplies the kernel; None for lensing
    kernel: FloatArray  # at the redshift nodes


Pieces = dict[str, list[Piece]]  # by operator: "m" for the linear one, or one of HIGHER_ORDERS


def lensing_pieces(name: str, model: TracerModel, sightline: Sightline, radial: Radial) -> Pieces:
    kernel = sightline.cmb_lensing_kernel()
    return {"m": [Piece((), None, kernel)]} | (
        {"bk2": [Piece(((name, "bk2"),), None, kernel)]} if model.has("bk2") else {}
    )


def galaxy_pieces(name: str, model: TracerModel, sightline: Sightline, radial: Radial) -> Pieces:
    growth: FloatArray | float
    if isinstance(model.evolution, tuple):
        growth = np.interp(sightline.z, *model.evolution)
    else:
        growth = 1 / ccl.growth_factor(sightline.cosmo, sightline.a) if model.evolution == "inverse_growth" else 1.0
    b1 = ((name, "b1"),)
    pieces = {"m": [Piece(b1, name, sightline.hubble * growth)]}
    if model.has("s"):
        kernel = sightline.sample_lensing_kernel(radial.fine_z, radial.fine_shares[name])
        pieces["m"].append(Piece(((name, "s"),), None, kernel))
    for operator in HIGHER_ORDERS:
        if operator in model.coevolution:
            pieces[operator] = [
                Piece(b1 * n, name, c * sightline.hubble * growth**n) for n, c in enumerate(COEVOLUTION[operator])
            ]
        elif operator in model.free:
            pieces[operator] = [Piece(((name, operator),), name, sightline.hubble)]
    return pieces


KERNELS_OF_KIND = {GALAXIES: galaxy_pieces, CMB_LENSING: lensing_pieces}


def radial_products(
    legs: Iterable[list[Piece]], radial: Radial, measure: FloatArray
) -> dict[tuple[Monomial, int], FloatArray]:
    """Weights at the nodes for a product of legs, by its monomial and its number of lensing kernels."""
    weights: dict[tuple[Monomial, int], FloatArray] = {}
    for pieces in product(*legs):
        samples = tuple(sorted(piece.sample for piece in pieces if piece.sample))
        values = radial.overlap(samples) * measure
        for piece in pieces:
            values = values * piece.kernel
        key = (tuple(sorted(factor for piece in pieces for factor in piece.monomial)), len(pieces) - len(samples))
        weights[key] = weights.get(key, 0.0) + values
    return weights
