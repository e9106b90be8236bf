"""Takes a method's steps until the point is a solution, or it is clear that none will be."""

from collections.abc import Callable

import torch

from torch_ttcg._drivers.result import Termination
from torch_ttcg._drivers.search.methods import Method
from torch_ttcg._drivers.search.points import Counts, Point, RootPoint
from torch_ttcg._drivers.search.stopping import below_saddle, has_settled

_CHANCES = 20  # how many times a method's patience may run out in a row


def default_tol(start: Point) -> float:
    """Absolute, unless the function is so small that this would accept the start too easily."""
    return (1e-10 if start.x.dtype == torch.float64 else 1e-5) * min(1.0, start.error)


def search(
    method: Method,
    point: Point,
    counts: Counts,
    tol: float | None,
    maxiter: int | None,
    observe: Callable[[Point], bool],
) -> tuple[Point, Termination]:
    """``observe`` sees each new point, and returns whether to stop."""
    if not point.is_finite:
        return point, Termination.NON_FINITE
    if tol is None and point.underflows:
        return point, Termination.STALLED
    tol = default_tol(point) if tol is None else tol
    maxiter = method.maxiter if maxiter is None else maxiter
    probes = method.leaves_saddles and len(point.x) > 0 and not isinstance(point, RootPoint)
    lowest_value, lowest_error, idle, stuck = point.value, point.error, 0, False
    while True:
        ending = new = None
        if point.error <= tol:
            ending = Termination.CONVERGED
        elif stuck or (idle and idle % method.patience == 0):
            if has_settled(point, tol, method.preconditioner):
                ending = Termination.ROUNDING_LIMITED
            elif stuck or idle >= _CHANCES * method.patience:
                return point, Termination.STALLED
        if ending is not None:
            new = below_saddle(method.evaluate, point) if probes else None
            if new is None:
                return point, ending
        if counts.iterations >= maxiter:
            return point, Termination.MAXITER

        new = new or method.step(point, tol)
        stuck = new is None
        if new is not None:
            point = new
            counts.iterations += 1
            idle = 0 if point.value < lowest_value or point.error < lowest_error else idle + 1
            lowest_value = min(lowest_value, point.value)
            lowest_error = min(lowest_error, point.error)
            if observe(point):
                return point, Termination.STOPPED
