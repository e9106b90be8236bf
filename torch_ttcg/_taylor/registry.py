"""Which torch functions have a rule for series."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Rule = Callable[..., Any]
_R = TypeVar("_R", bound=Rule)

FUNCTIONS: dict[Any, Rule] = {}
METHODS: dict[str, Rule] = {}
PROPERTIES: dict[str, Rule] = {}

_NUMPY_KEYWORDS = {"axis": "dim", "keepdims": "keepdim"}


def spellings(name: str) -> list[Any]:
    """``torch.<name>`` and ``Tensor.<name>``, where they exist."""
    found = [getattr(owner, name, None) for owner in (torch, Tensor)]
    return [function for function in found if callable(function)] or [getattr(Tensor, name)]


def rule(*functions: Any) -> Callable[[_R], _R]:
    """Register a function that takes the arguments of these torch functions, series among them.

    A string stands for its ``spellings``. A method or a property of ``Tensor`` also becomes one of
    ``Taylor``.
    """

    def register(implementation: _R) -> _R:
        for entry in functions:
            for function in spellings(entry) if isinstance(entry, str) else [entry]:
                FUNCTIONS[function] = implementation
                name = entry if isinstance(entry, str) else function.__name__
                if getattr(Tensor, name, None) is function:
                    (METHODS if callable(function) else PROPERTIES)[name] = implementation
        return implementation

    return register


def run(implementation: Rule, /, *args: Any, **kwargs: Any) -> Any:
    """Call a rule, once the keywords that all torch functions share are dealt with."""
    if not kwargs:
        return implementation(*args)
    if kwargs.pop("out", None) is not None:
        raise NotImplementedError("out= has no rule for a Taylor: use the returned value")
    return implementation(*args, **{_NUMPY_KEYWORDS.get(k, k): v for k, v in kwargs.items()})


def no_rule(name: str) -> NotImplementedError:
    return NotImplementedError(
        f"{name} has no rule for a Taylor. Write it with operations that have one "
        "(docs/series.md), or apply it to X.coeffs[0] if the constant term is all you need."
    )
