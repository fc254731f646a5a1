"""Former names of modules that installed scripts still import, as the `fsb` of an editable install does."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    "fsb_likelihood.cli": "fsb_likelihood.commands.cli",
    "fsb_likelihood.chains": "fsb_likelihood.likelihood.chains",
    "fsb_likelihood.pixel_window": "fsb_likelihood.core.pixel_window",
}


class MovedModules(MetaPathFinder, Loader):
    """On `sys.meta_path`, it answers an import of a former name with the module itself."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_NAMES[module.__name__])
