"""Two looks at a point where a search would end: is it a saddle, and is rounding the obstacle?"""

import math

import torch
from torch import Tensor

from torch_ttcg._drivers.search.inner import Product, inner_solve, noise_like
from torch_ttcg._drivers.search.points import Point, RootPoint, dot, largest
from torch_ttcg._drivers.search.wolfe import Evaluate
from torch_ttcg._status import Status

_PROBING_ITERATIONS = 20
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
    inner_solve(watched, noise_like(point.x), rtol, maxiter=_PROBING_ITERATIONS)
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


def has_settled(point: Point, tol: float, preconditioner: Product | None) -> bool:
    """Whether rounding x would cause as large a defect, or a full Newton step hardly moves x.

    Both go entry by entry, so that a large equation or unknown cannot hide a small one.
    """
    derivative = point.jacobian if isinstance(point, RootPoint) else point.hessian
    roundings = _ROUNDINGS * point.epsilon * point.x * noise_like(point.x.expand(_DRAWS, -1))
    floor = torch.stack([derivative(rounding) for rounding in roundings]).abs().amax(0)
    if largest(floor) < math.inf and (point.defect.abs() <= floor + tol).all():
        return True
    rtol = point.epsilon ** (1 / 3)
    if isinstance(point, RootPoint):
        normal = inner_solve(lambda v: derivative(point.transposed(v)), point.defect, rtol)
        step, status = point.transposed(normal.x), normal.status
    else:
        newton = inner_solve(derivative, point.defect, rtol, preconditioner=preconditioner)
        step, status = newton.x, newton.status
    bounds = rtol * point.x.abs() + rtol**2 * (1 + largest(point.x))  # the second, for zeros
    return status < Status.STOPPED and bool((step.abs() <= bounds).all())
