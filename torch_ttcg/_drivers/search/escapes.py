"""Ways on from a point where the gradient shows none, or only a slow one."""

import math

from torch import Tensor

from torch_ttcg._drivers.search.inner import Product, inner_solve, noise_like
from torch_ttcg._drivers.search.points import Evaluate, Point, dot, norm

_SADDLE_ITERATIONS = 20
_SADDLE_LENGTHS = 12
_FLAT_LENGTHS = (1.0, 1e-2, 1e-4)


def below_saddle(
    evaluate: Evaluate, point: Point, hessian: Product, units: Tensor | float = 1.0
) -> Point | None:
    """A lower point along negative curvature, if a short run of CG on noise meets any.

    The run is on x times ``units``.
    """
    curvatures: list[float] = []
    lowest: list[Tensor] = []

    def watched(v: Tensor) -> Tensor:
        image, square = hessian(v / units) / units, dot(v, v)
        if square:
            curvature = dot(v, image) / square
            if curvature < min([0.0, *curvatures]):
                lowest[:] = [v / units / math.sqrt(square)]
            curvatures.append(curvature)
        return image

    # CG cannot shrink the residual along such a direction, and noise has 1 / sqrt(n) of it there.
    rtol = 0.01 / math.sqrt(len(point.x))
    inner_solve(watched, noise_like(point.x), rtol, maxiter=_SADDLE_ITERATIONS)
    if not lowest or -min(curvatures) <= math.sqrt(point.epsilon) * max(curvatures):
        return None
    direction = -lowest[0] if dot(point.gradient, lowest[0]) > 0 else lowest[0]
    # At x = 0 only the value hints at a length, and it may be zero too.
    longest = [math.sqrt(point.value / -min(curvatures))] if point.value > 0 else []
    for length in [*longest, max(1.0, point.size) / norm(direction)]:
        for _ in range(_SADDLE_LENGTHS):
            expected = min(curvatures) * length * length / 2
            if -expected < point.rounding:
                break
            new = evaluate(point.x + length * direction)
            if new.value < point.value + expected / 4 and new.is_finite:
                return new
            length /= 4
    return None


def at_zero(evaluate: Evaluate, point: Point, chosen: Tensor) -> Point | None:
    """The point with the chosen unknowns at zero, if that is no worse.

    Iterates never come close to zero in the relative sense, so it has to be tried.
    """
    if not (chosen & (point.x != 0)).any():
        return None
    new = evaluate(point.x.masked_fill(chosen, 0))
    return new if new.is_finite and point.rise_to(new) <= 0 else None


def across_flat(evaluate: Evaluate, point: Point, sizes: Tensor) -> list[Point]:
    """Points on either side, for unknowns with no slope or curvature. Others have no ``sizes``."""
    direction = sizes * noise_like(sizes)
    lengths = [sign * length for length in _FLAT_LENGTHS for sign in (1, -1)]
    return [evaluate(point.x + length * direction) for length in lengths]
