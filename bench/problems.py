"""Test problems for the optimisers, as residuals whose sum of squares is to be minimised.

The small ones are from J. J. More, B. S. Garbow and K. E. Hillstrom, "Testing unconstrained
optimization software", ACM Transactions on Mathematical Software 7(1), 1981. Formulas, data and
minima were checked against the collection's transcription in the examples of Ceres Solver.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    residual: Callable[[Tensor], Tensor]
    start: Tensor
    minimum: float  # of the sum of squares, as published: cut off after six digits

    def objective(self, x: Tensor) -> Tensor:
        return self.residual(x).square().sum()

    def is_solved_by(self, x: Tensor) -> bool:
        return math.isclose(self.objective(x), self.minimum, rel_tol=1e-5, abs_tol=1e-13)


PROBLEMS: dict[str, Problem] = {}


def _vector(*entries: float) -> Tensor:
    return torch.tensor(entries, dtype=torch.float64)


def _count(last: int) -> Tensor:
    return torch.arange(1, last + 1, dtype=torch.float64)


def _problem(*start: float, minimum: float = 0.0) -> Callable[..., Callable[[Tensor], Tensor]]:
    def register(residual: Callable[..., Tensor]) -> Callable[..., Tensor]:
        PROBLEMS[residual.__name__] = Problem(lambda x: residual(*x), _vector(*start), minimum)
        return residual

    return register


@_problem(-1.2, 1)
def rosenbrock(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([10 * (b - a * a), 1 - a])


@_problem(0.5, -2, minimum=48.9842)  # the local minimum that this start leads to
def freudenstein_roth(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@_problem(0, 1)
def powell_badly_scaled(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([1e4 * a * b - 1, (-a).exp() + (-b).exp() - 1.0001])


@_problem(1, 1)
def brown_badly_scaled(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([a - 1e6, b - 2e-6, a * b - 2])


@_problem(1, 1)
def beale(a: Tensor, b: Tensor) -> Tensor:
    return _vector(1.5, 2.25, 2.625) - a * (1 - torch.stack([b, b**2, b**3]))


@_problem(0.3, 0.4, minimum=124.362)
def jennrich_sampson(a: Tensor, b: Tensor) -> Tensor:
    i = _count(10)
    return 2 + 2 * i - (i * a).exp() - (i * b).exp()


@_problem(-1, 0, 0)
def helical_valley(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    turns = torch.atan(b / a) / (2 * math.pi) + 0.5 * (a < 0)
    return torch.stack([10 * (c - 10 * turns), 10 * (torch.hypot(a, b) - 1), c])


_BARD = _vector(14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439) / 100


@_problem(1, 1, 1, minimum=8.21487e-3)
def bard(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    i = _count(15)
    return _BARD - a - i / ((16 - i) * b + torch.minimum(i, 16 - i) * c)


_BELL = _vector(9, 44, 175, 540, 1295, 2420, 3521, 3989, 3521, 2420, 1295, 540, 175, 44, 9) / 1e4


@_problem(0.4, 1, 0, minimum=1.12793e-8)
def gaussian(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a * torch.exp(-b * ((8 - _count(15)) / 2 - c) ** 2 / 2) - _BELL


_MEYER = _vector(
    *(34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744),
    *(8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872),
)


@_problem(0.02, 4000, 250, minimum=87.9458)
def meyer(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a * torch.exp(b / (45 + 5 * _count(16) + c)) - _MEYER


@_problem(0, 10, 20)
def box(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    t = _count(10) / 10
    return (-t * a).exp() - (-t * b).exp() - c * ((-t).exp() - (-10 * t).exp())


@_problem(3, -1, 0, 1)
def powell_singular(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return torch.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@_problem(-3, -1, -3, -1)
def wood(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return torch.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


_RATES = _vector(1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246) / 1e4
_DOSES = _vector(4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)


@_problem(0.25, 0.39, 0.415, 0.39, minimum=3.07505e-4)
def kowalik_osborne(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return _RATES - a * _DOSES * (_DOSES + b) / (_DOSES * (_DOSES + c) + d)


@_problem(25, 5, -5, -1, minimum=85822.2)
def brown_dennis(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    t = _count(20) / 5
    return (a + t * b - t.exp()) ** 2 + (c + d * t.sin() - t.cos()) ** 2


_DECAY = 1e-3 * _vector(
    *(844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580),
    *(558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406),
)


@_problem(0.5, 1.5, -1, 0.01, 0.02, minimum=5.46489e-5)
def osborne_1(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    t = 10 * (_count(33) - 1)
    return _DECAY - a - b * (-t * d).exp() - c * (-t * e).exp()


def extended_rosenbrock(n: int) -> Problem:
    """Of the same collection. Its Hessian has two eigenvalues, so CG has little to do."""

    def residual(x: Tensor) -> Tensor:
        a, b = x.view(-1, 2).unbind(1)
        return torch.cat([10 * (b - a * a), 1 - a])

    return Problem(residual, _vector(-1.2, 1).repeat(n // 2), 0.0)


def deblurring(side: int) -> Problem:
    """Recover an image from a saturating sensor's blurred view. Here CG does most of the work."""
    axis = torch.linspace(0, 1, side, dtype=torch.float64)
    truth = torch.sin(9 * axis[:, None] * axis) + ((axis[:, None] - 0.5).hypot(axis - 0.4) < 0.2)

    def sense(x: Tensor) -> Tensor:
        image = x.view(side, side)
        for dim in (0, 1):
            image = 0.6 * image + 0.2 * (image.roll(1, dim) + image.roll(-1, dim))
        return torch.asinh(image).flatten()

    seen = sense(truth)
    return Problem(lambda x: sense(x) - seen, torch.zeros(side * side, dtype=torch.float64), 0.0)
