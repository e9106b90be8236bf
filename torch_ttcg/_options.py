"""The options of one solve."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch_ttcg._ops.library import METHODS

HIGHEST_ORDER = 1000


class Options(NamedTuple):
    """Plain values only, in the order of the op's schema. A new one goes at the end."""

    order: int = 0
    method: str = "auto"
    preconditioner: str = "auto"  # or "none", or the name of a kind
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    on_maxiter: str = "raise"
    check: bool = True  # whether a failure raises
    largest: float | None = None  # in the dtype that the result will be cast to
    # For messages and `info`: which pass this is, and the shape in which the user asked.
    stage: str = "solve"
    vector: bool = False
    series: bool = False


def default_maxiter(n: int) -> int:
    return max(1000, 50 * n)


def checked_options(
    method: Any = "auto",
    preconditioner: str = "auto",
    rtol: Any = None,
    atol: Any = 0.0,
    maxiter: Any = None,
    on_maxiter: Any = "raise",
) -> Options:
    """From the user's keywords, and the name of the preconditioner."""
    if method != "auto" and not (isinstance(method, str) and method in METHODS):
        names = ", ".join(f'"{name}"' for name in METHODS)
        raise ValueError(f'method must be one of "auto", {names}; got {method!r}')
    if on_maxiter not in ("raise", "warn", "ignore"):
        raise ValueError(f'on_maxiter must be "raise", "warn" or "ignore"; got {on_maxiter!r}')
    rtol = None if rtol is None else _number("rtol", rtol, float)
    maxiter = None if maxiter is None else min(_number("maxiter", maxiter, int), 2**62)
    return Options(
        0, method, preconditioner, rtol, _number("atol", atol, float), maxiter, on_maxiter
    )


def check_keywords(keywords: Mapping[str, Any]) -> None:
    """Raise what a solve would for those of its keywords that are plain values."""
    plain = ("method", "rtol", "atol", "maxiter", "on_maxiter")
    checked_options(**{name: value for name, value in keywords.items() if name in plain})


def _number(name: str, value: Any, kind: type) -> Any:
    allowed = numbers.Real if kind is float else numbers.Integral
    is_number = type(value) is kind or (isinstance(value, allowed) and not isinstance(value, bool))
    if not (is_number and 0 <= value < float("inf")):
        expected = "a finite number" if kind is float else "an integer"
        raise ValueError(f"{name} must be {expected}, at least 0; got {value!r}")
    return kind(value)


def check_order(order: int) -> None:
    if not 0 <= order <= HIGHEST_ORDER:
        raise ValueError(f"order must be between 0 and {HIGHEST_ORDER}; got {order}")
