"""A mock of luminous red galaxies with CMB lensing, as the files that a survey would publish."""

from importlib.resources import files
from pathlib import Path

import healpy as hp
import numpy as np

from ...readers.text import parse_yaml
from ...runtime.arrays import FloatArray
from ...runtime.files import atomic_path, write_text
from ...simulation.run import simulate_maps

_NSIDE = 128
_DENSITY = 5e5  # galaxies per steradian


def measurement_text() -> str:
    return files(__package__).joinpath("measure.yaml").read_text(encoding="utf-8")


def _footprint() -> FloatArray:
    """Two caps that cover two fifths of the sky, much as the imaging for DESI does."""
    ra, dec = hp.pix2ang(_NSIDE, np.arange(12 * _NSIDE**2), lonlat=True)
    north = (np.abs(ra - 190) < 80) & (dec > -10) & (dec < 75)
    south = (np.abs(ra - 180) > 130) & (dec > -35) & (dec < 33)
    return (north | south).astype(float)


def write_survey(folder: Path) -> dict[str, float]:
    """Write the maps and the n(z) that `measurement_text` names, and return the truth."""
    z, mask, config = np.linspace(0.15, 0.95, 161), _footprint(), parse_yaml(measurement_text(), "measure.yaml")
    nz = np.exp(-0.5 * ((z - 0.55) / 0.09) ** 2)
    tracers = {"lrg": {"mask": mask, "nz": (z, nz), "nbar": _DENSITY}, "kappa": {"mask": mask, "convergence": True}}
    mock = simulate_maps(config | {"tracers": tracers})
    maps = {"counts": mock["lrg"].astype(np.int16), "mask": mask.astype(np.int16)}
    maps["kappa"] = mock["kappa"].astype(np.float16).astype(np.float32)  # three digits, which compress well
    for name, values in maps.items():
        with atomic_path(folder / f"lrg_{name}.fits.gz") as partial:
            hp.write_map(partial, values, dtype=values.dtype, coord="C")
    write_text(folder / "lrg_nz.txt", "# z nz\n" + "".join(f"{a:.3f} {b:.6e}\n" for a, b in zip(z, nz, strict=True)))
    return config["simulation"]["params"]
