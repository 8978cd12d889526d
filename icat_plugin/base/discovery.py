"""Find the modules of a folder that holds one for each command, job kind or group of routes."""

import importlib
import pkgutil
from types import ModuleType


def module_names(package: ModuleType) -> list[str]:
    """The package's modules, without importing them. A leading underscore marks a helper."""
    found = pkgutil.iter_modules(package.__path__)
    return sorted(module.name for module in found if not module.name.startswith("_"))


def modules_in(package: ModuleType) -> list[ModuleType]:
    """Import the modules that `module_names` lists, and return them."""
    return [importlib.import_module(f"{package.__name__}.{name}") for name in module_names(package)]
