"""Ready callbacks, for the ``callback`` argument of a solve."""

import time
from collections.abc import Callable
from typing import Any

from torch_ttcg import _extras, _taylor
from torch_ttcg._callback import Action, State

__all__ = ["Action", "Progress", "State", "restart_on_lost_orthogonality", "stop_on_taylor_norm"]


def __dir__() -> list[str]:
    return __all__


def restart_on_lost_orthogonality(
    threshold: float = 0.1, full: bool = True
) -> Callable[[State], Action]:
    """Restart ``method="ttcg"`` once ``state.orthogonality`` exceeds ``threshold`` in any system.

    A ``full`` restart recomputes the residual from the iterate; the other keeps it.
    """
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold is a cosine, above 0 and at most 1; got {threshold}")
    restart = Action.FULL_RESTART if full else Action.RESTART
    return lambda state: restart if (state.orthogonality > threshold).any() else Action.CONTINUE


def stop_on_taylor_norm(
    tolerance: float, gamma: float = 1.0, ord: float = 2
) -> Callable[[State], bool]:
    """Stop once ``taylor_norm(state.residual, gamma, ord)`` is at most ``tolerance``."""
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0; got {tolerance}")
    return lambda state: bool(_taylor.taylor_norm(state.residual, gamma, ord) <= tolerance)


class Progress:
    """A progress bar with the order and its residual's norm. Keywords go to ``tqdm``.

    Use it as ``with Progress() as bar: solve(A, b, callback=bar)``.
    """

    def __init__(self, **options: Any) -> None:
        tqdm = _extras.require("tqdm.auto", "progress", "A progress bar").tqdm
        self._bar, self._due = tqdm(**{"desc": "solve", **options}), 0.0

    def __call__(self, state: State) -> None:
        if time.monotonic() >= self._due:  # the residual costs products, so it is read rarely
            residual = float(state.residual.coeffs[state.order].norm())
            self._bar.set_postfix(
                order=f"{state.order}/{state.x.order}", residual=f"{residual:.1e}"
            )
            self._due = time.monotonic() + 0.2
        self._bar.update()

    def close(self) -> None:
        self._bar.close()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
