"""Looks private names up, so that a torch without one loses a feature and not the whole package."""

import pkgutil
from typing import Any, NoReturn

import torch

MISSING: list[str] = []


def private(name: str, purpose: str) -> Any:
    """The object with this dotted name or, if torch has none, a function that says so."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        MISSING.append(name)

    def missing(*arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError(
            f"torch {torch.__version__} has no {name}, which torch_ttcg needs to {purpose}. "
            "Upgrade torch_ttcg, or use torch 2.9 to 2.14."
        )

    return missing
