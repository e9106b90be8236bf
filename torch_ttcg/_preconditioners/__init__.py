"""The kinds of preconditioner. Each module here is imported, and its kind registers itself."""

import importlib
import pkgutil


def import_kinds() -> None:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")


import_kinds()
