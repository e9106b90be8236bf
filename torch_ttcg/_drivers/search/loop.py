"""Takes a method's steps until the point is a solution, or it is clear that none will be."""

from collections.abc import Callable

import torch

from torch_ttcg._drivers.result import Termination
from torch_ttcg._drivers.search.methods import Method
from torch_ttcg._drivers.search.points import Counts, Point, RootPoint
from torch_ttcg._drivers.search.stopping import below_saddle, has_settled

_CHANCES = 20  # how many times a method's patience may run out in a row


class Goal:
    """The largest defect allowed: ``tol`` overall, and ``bounds`` for each entry.

    An entry may be small only for its unit, so by default it must also fall far below its own peak.
    """

    def __init__(self, start: Point, tol: float | None) -> None:
        default = 1e-10 if start.x.dtype == torch.float64 else 1e-5
        self.tol = default * min(1.0, start.error) if tol is None else tol
        self._share = 10 * default if tol is None else None
        self.bounds = torch.full_like(start.defect, 0.0 if tol is None else tol)

    def is_met_at(self, point: Point) -> bool:
        if self._share is None:
            return point.error <= self.tol
        defect = point.defect.abs()
        self.bounds = self.bounds.maximum(self._share * defect).clamp(max=self.tol)
        return point.error <= self.tol and bool((defect <= self.bounds).all())


def _step(method: Method, point: Point, tol: float) -> Point | None:
    if point.error > tol:
        return method.step(point, tol)
    # Past tol a step must show in the value, or noise would carry x along flat directions.
    new, visible = method.step(point, 0.0), 16 * point.epsilon * abs(point.value)
    return new if new is not None and new.value < point.value - visible else None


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
    goal, maxiter = Goal(point, tol), method.maxiter if maxiter is None else maxiter
    checks_saddles = method.leaves_saddles and len(point.x) > 0 and not isinstance(point, RootPoint)
    lowest_value, lowest_error, idle, stuck = point.value, point.error, 0, False
    rescued = False  # since the last progress
    while True:
        ending = new = None
        is_within_tol = point.error <= goal.tol
        if goal.is_met_at(point):
            ending = Termination.CONVERGED
        elif stuck or (idle and idle % method.patience == 0):
            if has_settled(point, goal.bounds, method.preconditioner):
                ending = Termination.CONVERGED if is_within_tol else Termination.ROUNDING_LIMITED
            elif not rescued and method.rescale(point):
                rescued = True
            elif is_within_tol:  # the entries that will not fall are noise
                ending = Termination.CONVERGED
            elif stuck or idle >= _CHANCES * method.patience:
                return point, Termination.STALLED
        if ending is not None:
            new = below_saddle(method.evaluate, point) if checks_saddles else None
            if new is None:
                return point, ending
        if counts.iterations >= maxiter:
            return point, Termination.MAXITER

        new = new or _step(method, point, goal.tol)
        stuck = new is None
        if new is not None:
            point = new
            counts.iterations += 1
            idle = 0 if point.value < lowest_value or point.error < lowest_error else idle + 1
            rescued = rescued and idle > 0
            lowest_value = min(lowest_value, point.value)
            lowest_error = min(lowest_error, point.error)
            if observe(point):
                return point, Termination.STOPPED
