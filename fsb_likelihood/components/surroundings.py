"""What a component needs to know of the Cobaya run around it, and Cobaya's interface does not tell it."""

import inspect
import math
from collections.abc import Collection
from typing import Any


def local_of_caller(module: str, function: str, name: str) -> Any:
    """The variable `name` of the call to Cobaya's `function` that is under way; None outside such a call."""
    frame = inspect.currentframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return frame.f_locals.get(name)
        frame = frame.f_back
    return None


def kept_from_chain(model: Any) -> set[str]:
    """The derived parameters that `cobaya post` copies from the old chain. It declares them as fixed at NaN."""
    constants = model.parameterization.constant_params()
    return {name for name, value in constants.items() if isinstance(value, float) and math.isnan(value)}


def recompute_in_post(component: Any, names: Collection[str]) -> None:
    """Have `cobaya post` store the component's new values of these derived parameters, not the old chain's."""
    model = component.provider.model
    stale = sorted(kept_from_chain(model).intersection(names))
    component.output_params = [*component.output_params, *stale]
    model.output_params.extend(stale)


def drivers(model: Any, name: str) -> set[str]:
    """The sampled parameters that move the parameter `name`: itself, or those that it is a function of."""
    dependence = model.parameterization.sampled_input_dependence()
    return {sampled for sampled, inputs in dependence.items() if name == sampled or name in inputs}
