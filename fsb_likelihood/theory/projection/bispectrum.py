"""The Limber projection of the tree-level and BiHalofit bispectra onto FSB points."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ...core.interpolation import LogGrid, lagrange_weights
from ...core.triangles import KERNELS, Quadrature
from ...runtime.arrays import FloatArray
from ..matter.bihalofit import BiHalofit, baryon_factor
from .folding import Folder, TriangleWeights
from .one_halo import typical_triangles
from .radial import Sightline

MODELS = ("tree", "bihalofit")
T = TypeVar("T")


class BispectrumNodes:
    """The multipoles at which a cosmology is evaluated, and the interpolation between them."""

    def __init__(self, quadrature: Quadrature, *, baryons: bool = False) -> None:
        self.quadrature, self.baryons = quadrature, baryons
        grid, ell = LogGrid(0.0, quadrature.lmax, offset=12.0, spacing=0.06), np.arange(quadrature.lmax + 1.0)
        self.ell, self.basis = grid.nodes, grid.matrix(ell).T.toarray()
        self.pairs = np.triu_indices(self.ell.size)

        # BiHalofit's vertex carries a nearly linear function of ell; the baryon ratio needs more freedom.
        count, power = (10, 0.5) if baryons else (3, 1.0)
        nodes = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        self.vertex_ell = quadrature.lmax * nodes ** (1 / power)
        self.vertex_basis = lagrange_weights(nodes, (ell / quadrature.lmax) ** power).T
        self._built: dict[tuple, Any] = {}

    def shared(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """`build(self, *arguments)`, made once for equal arguments."""
        if (key := (build, *arguments)) not in self._built:
            self._built[key] = build(self, *arguments)
        return self._built[key]


class Matter:
    """One cosmology on the nodes. Arrays have shape (n_z, n_node)."""

    def __init__(self, sightline: Sightline, nodes: BispectrumNodes) -> None:
        self.sightline, self._nodes = sightline, nodes
        self.linear = sightline.matter_power(nodes.ell, linear=True)

    @cached_property
    def _fit(self) -> BiHalofit:
        return BiHalofit(self.sightline.cosmo, self.sightline.z)

    def _baryons(self, k: FloatArray) -> FloatArray | float:
        return baryon_factor(k / self.sightline.cosmo["h"], self.sightline.z) if self._nodes.baryons else 1.0

    @cached_property
    def three_halo(self) -> tuple[FloatArray, FloatArray]:
        """The function on the linear legs; and those on the vertex, for 2 F2 and then for (ell + 1/2)."""
        k, vertex_k = map(self.sightline.wavenumbers, (self._nodes.ell, self._nodes.vertex_ell))
        legs = self._fit.enhanced_power(k, self.linear) * self._fit.damping(k) * self._baryons(k)
        vertex = self._fit.damping(vertex_k) * self._baryons(vertex_k)
        excess = 2 * self._fit.kernel_excess(vertex_k) / (self._nodes.vertex_ell + 0.5)
        return legs, np.hstack([vertex, vertex * excess])

    def one_halo(self, sides: FloatArray) -> FloatArray:
        values = self._fit.one_halo(sides, 1 / self.sightline.chi)
        for side in sides if self._nodes.baryons else ():
            values *= self._baryons(self.sightline.wavenumbers(side - 0.5))
        return values


class PairTerm:
    """A sum of kernels times P1 P2, for any radial weights."""

    def __init__(
        self,
        nodes: BispectrumNodes,
        weights: Sequence[TriangleWeights],
        terms: Sequence[tuple[str, FloatArray]],
        vertices: Sequence[int] = (0, 1, 2),
    ) -> None:
        """`terms` are names of `KERNELS`, each with the function of ell on its vertex."""
        rows, (upper, lower) = [], nodes.pairs
        for folder in (Folder(nodes.quadrature, each) for each in weights):
            mirrored = folder.symmetric and {0, 1} <= set(vertices)
            counts = {vertex: 1 + (mirrored and vertex == 0) for vertex in vertices if not (mirrored and vertex == 1)}
            blocks = []
            for name, on_vertex in terms:
                parts = [
                    n * folder.two_legs(KERNELS[name], vertex, nodes.basis, on_vertex) for vertex, n in counts.items()
                ]
                folded = np.sum(parts, axis=0)
                blocks.append(sparse.csr_array(folded[:, upper, lower] + folded[:, lower, upper] * (upper != lower)))
            rows.append(sparse.hstack(blocks, format="csr"))
        self._matrix, self._pairs = sparse.vstack(rows, format="csr"), upper * nodes.ell.size + lower

    def __call__(self, power: FloatArray, radial: FloatArray) -> FloatArray:
        """`radial` has a column of weights for each term, or is one such column."""
        products = (power.T * radial.T[..., None, :]) @ power
        return self._matrix @ products.reshape(-1, power.shape[1] ** 2)[:, self._pairs].ravel()


def tree_term(
    nodes: BispectrumNodes, weights: Sequence[TriangleWeights], name: str, vertices: Sequence[int]
) -> PairTerm:
    return PairTerm(nodes, weights, [(name, np.ones(nodes.quadrature.lmax + 1))], vertices)


class MatterTerm:
    """The FSB of the matter bispectrum."""

    def __init__(self, nodes: BispectrumNodes, weights: Sequence[TriangleWeights], model: str) -> None:
        self._model = model
        if model == "tree":
            self._pairs = tree_term(nodes, weights, "tree", (0, 1, 2))
            return
        side = np.arange(nodes.quadrature.lmax + 1) + 0.5
        terms = [("tree", each) for each in nodes.vertex_basis] + [
            ("quadratic", side * each) for each in nodes.vertex_basis
        ]
        self._pairs = PairTerm(nodes, weights, terms)
        sides, matrices = zip(
            *(typical_triangles(each, Folder(nodes.quadrature, each).triangle_counts()) for each in weights),
            strict=True,
        )
        self._sides, self._one_halo = (
            np.hstack(sides),
            sparse.block_diag(list(map(sparse.csr_array, matrices)), format="csr"),
        )

    def __call__(self, matter: Matter, radial: Sequence[FloatArray]) -> list[FloatArray]:
        """One FSB for each set of weights, which stand for the integral of dchi q1 q2 q3 / chi^4."""
        if self._model == "tree":
            return [self._pairs(matter.linear, weights) for weights in radial]
        (legs, vertex), one_halo = matter.three_halo, matter.one_halo(self._sides)
        return [
            self._pairs(legs, vertex * weights[:, None]) + self._one_halo @ (weights @ one_halo) for weights in radial
        ]
