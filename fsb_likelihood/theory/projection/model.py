"""The choices that define a model of the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...runtime.arrays import FloatArray

PROJECTIONS = ("limber", "exact")
NZ_PARAMETERS = {"dz": 0.0, "wz": 1.0}  # the shift and the stretch of n(z), with the values that leave it alone


class Expansion(NamedTuple):
    """A parameter is linearised about `centre`, by a central difference over +- `step`."""

    centre: float
    step: float


@dataclass(frozen=True, eq=False)
class TracerModel:
    free: frozenset[str] = frozenset()  # the optional parameters that are given
    evolution: str | tuple[FloatArray, FloatArray] = "constant"  # of b1; or "inverse_growth", or a table
    coevolution: frozenset[str] = frozenset()  # the biases that follow b1
    linearised: Mapping[str, Expansion] = field(default_factory=dict)  # those of NZ_PARAMETERS that are marginalised

    def has(self, parameter: str) -> bool:
        return parameter in self.free or parameter in self.coevolution


@dataclass(frozen=True, eq=False)
class Model:
    bispectrum: str = "tree"
    baryons: bool = False
    power_spectrum: str = "halofit"
    tracers: Mapping[str, TracerModel] = field(default_factory=dict)
    projection: str = "limber"
    rsd: bool = False  # linear redshift-space distortions, in the exact projection

    def of(self, name: str) -> TracerModel:
        return self.tracers.get(name) or TracerModel()
