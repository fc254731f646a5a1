"""The kinds of field on the sky, and what each implies for reading, weighting, storing and modelling it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FieldKind:
    """A kind of field. Its radial kernels are in `theory.projection.bias.OPERATORS_OF_KIND`."""

    name: str
    inputs: tuple[str, ...]  # the keys of a measurement's tracer that hold such a field
    is_sample: bool  # made of counted objects: it has an n(z), a completeness and shot noise
    pixelated: bool  # whether its maps carry the pixel window, unless the user says otherwise
    sacc_quantity: str
    required_parameters: tuple[str, ...]  # of the likelihood, each as <tracer>_<name>
    optional_parameters: tuple[str, ...]


FSB_COUNTERTERMS = (
    "c_tree",
    "c_quadratic",
    "c_tidal",
)  # of the one-loop bispectrum: one for each of its tree-level shapes

GALAXIES = FieldKind(
    name="galaxies",
    inputs=("counts", "overdensity", "catalogue"),
    is_sample=True,
    pixelated=True,
    sacc_quantity="galaxy_density",
    required_parameters=("b1",),
    optional_parameters=(
        *("b2", "bs", "b3nl", "bk2", "s", "dz", "wz"),
        *("noise_cl", "noise_pair", "noise_triple", "white_noise"),
        *("b3", *FSB_COUNTERTERMS),
    ),
)
CMB_LENSING = FieldKind(
    name="CMB lensing",
    inputs=("convergence",),
    is_sample=False,
    pixelated=False,
    sacc_quantity="cmb_convergence",
    required_parameters=(),
    optional_parameters=("bk2",),
)
FIELD_KINDS = (GALAXIES, CMB_LENSING)


def kind_of_input(key: str) -> FieldKind:
    """The kind of field that a measurement's key, such as `counts`, holds."""
    return next(kind for kind in FIELD_KINDS if key in kind.inputs)
