"""Two looks at a point where a search would end: is it a saddle, and is rounding the obstacle?"""

import math

import torch
from torch import Tensor

from torch_ttcg._drivers.search.inner import Product, inner_solve, noise_like
from torch_ttcg._drivers.search.points import Point, RootPoint, dot, largest
from torch_ttcg._drivers.search.scaling import sensitivities, usable
from torch_ttcg._drivers.search.wolfe import Evaluate
from torch_ttcg._status import Status

_SADDLE_ITERATIONS = 20
_ROUNDINGS = 16
_DRAWS = 4


def below_saddle(evaluate: Evaluate, point: Point) -> Point | None:
    """A lower point along negative curvature, if a short run of CG on noise meets any."""
    curvatures: list[float] = []
    lowest: list[Tensor] = []

    def watched(v: Tensor) -> Tensor:
        image, square = point.hessian(v), dot(v, v)
        if square:
            curvature = dot(v, image) / square
            if curvature < min([0.0, *curvatures]):
                lowest[:] = [v / math.sqrt(square)]
            curvatures.append(curvature)
        return image

    # CG cannot shrink the residual along such a direction, and noise has 1 / sqrt(n) of it there.
    rtol = 0.01 / math.sqrt(len(point.x))
    inner_solve(watched, noise_like(point.x), rtol, maxiter=_SADDLE_ITERATIONS)
    if not lowest or -min(curvatures) <= math.sqrt(point.epsilon) * max(curvatures):
        return None
    direction = -lowest[0] if dot(point.gradient, lowest[0]) > 0 else lowest[0]
    length = max(1.0, point.size)
    for _ in range(12):
        new = evaluate(point.x + length * direction)
        expected = min(curvatures) * length**2 / 2
        if new.value < point.value + expected / 4 and new.is_finite:
            return new
        length /= 4
    return None


def has_settled(point: Point, tol: Tensor | float, preconditioner: Product | None) -> bool:
    """Whether rounding x would cause as large a defect, or a full Newton step hardly moves x.

    Both go entry by entry, so that a large equation or unknown cannot hide a small one.
    """
    derivative = point.jacobian if isinstance(point, RootPoint) else point.hessian
    roundings = _ROUNDINGS * point.epsilon * point.x * noise_like(point.x.expand(_DRAWS, -1))
    floor = torch.stack([derivative(rounding) for rounding in roundings]).abs().amax(0)
    excused = (point.defect.abs() <= floor + tol) & floor.isfinite()
    if excused.all():
        return True
    rtol, scale = point.epsilon ** (1 / 3), usable(sensitivities(point))
    step, status = newton_step(point, rtol**2, scale, preconditioner)
    # An unknown near zero is measured by its effect on the value, or if excused against the others.
    sizes = scale * point.x.abs()
    least = excused.to(sizes) * (rtol**2 * largest(sizes)) + math.sqrt(
        point.epsilon * abs(point.value)
    )
    return status < Status.STOPPED and bool((scale * step.abs() <= rtol * sizes + least).all())


def newton_step(
    point: Point,
    rtol: float,
    scale: Tensor | float = 1.0,
    preconditioner: Product | None = None,
    maxiter: int | None = None,
) -> tuple[Tensor, Status]:
    """What x would lose in a full step on the true derivative of the defect."""
    if isinstance(point, RootPoint):

        def lifted(v: Tensor) -> Tensor:
            return point.transposed(v) / scale / scale

        b = point.defect / point.error  # or a small residual's products would underflow
        found = inner_solve(lambda v: point.jacobian(lifted(v)), b, rtol, maxiter=maxiter)
        return lifted(found.x) * point.error, found.status
    units = scale if preconditioner is None else 1.0
    found = inner_solve(
        lambda v: point.hessian(v / units) / units,
        point.defect / units,
        rtol,
        maxiter=maxiter,
        preconditioner=preconditioner,
    )
    return found.x / units, found.status
