"""A search succeeds at a solution and nowhere else, whatever the units."""

import math

import pytest
import torch
from torch import exp, log, relu
from torch.nn import functional as F
from torch.testing import assert_close

import torch_ttcg as ttcg
from torch_ttcg import Termination

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
DRIVERS = {
    "newton": ttcg.minimize,
    "cg": lambda *args, **options: ttcg.minimize(*args, method="polak-ribiere", **options),
    "squares": ttcg.least_squares,
    "root": ttcg.root,
}


def each(**cases):
    """Each case is (drivers, function, start, ...), and becomes a test for each of its drivers."""
    rows = [
        pytest.param(DRIVERS[driver], rest, id=f"{name}-{driver}")
        for name, (drivers, *rest) in cases.items()
        for driver in drivers.split()
    ]
    return pytest.mark.parametrize(("driver", "case"), rows)


def volts(x):
    return x.new_tensor([1, 2, 5])


@each_dtype
@each(
    resistance=("squares", lambda R: volts(R) / R - volts(R) / 1e6, [1], [1e6]),
    hidden=("squares root", lambda x: (1 / x[0] - 1e-6, 1e3 * (x[1] - 1)), [1, 0], [1e6, 1]),
    variance=("newton cg", lambda v: (log(v) + 1e6 / v).sum(), [1], [1e6]),
    small_variance=("newton cg", lambda v: (log(v) + 1e-9 / v).sum(), [1], [1e-9]),
    offset=("newton", lambda v: (log(v) + 1e6 / v).sum() + 1e9, [1], [1e6]),
    far_below_x0=("squares root", lambda x: 3 * (x - 1e-12), [1], [1e-12]),
    small_equation=("root", lambda x: (x[0] - 1, 1e-12 * (x[1] ** 3 - 8)), [3, 0.5], [1, 2]),
    saddle=("newton cg", lambda x: 1e8 * x[0] ** 2 + (1e-8 * x[1] ** 2 - 1) ** 2, [1, 0], [0, 1e4]),
    zero=("newton cg", lambda x: (exp(x) - 1 - x).sum(), [1, -2], [0, 0]),
    quartic=("newton cg", lambda x: (x**4).sum() + 1, [1, -3], [0, 0]),
    shifted_quartic=("newton cg", lambda x: ((x - 1) ** 4).sum(), [3], [1]),
    coupled_quartic=("newton", lambda x: x[0] ** 4 + (x.sum() - 1) ** 2, [1, 3], [0, 1]),
    unused=("newton cg", lambda x: (x[0] - 2) ** 2, [0, 1], [2, 1]),
    double_root=("squares root", lambda x: (x * x - 2) ** 2, [1], [2**0.5]),
    warm_start=("squares root", lambda x: x * x - 2, [2**0.5], [2**0.5]),
    singular_jacobian=("squares", lambda x: x * x + 1, [1], [0]),
)
def test_solutions_are_found(driver, case, dtype):
    f, start, expected = case
    x = driver(f, torch.tensor(start, dtype=dtype)).x.abs()
    expected = x.new_tensor(expected)
    bound = 1e-3 if dtype == torch.float32 else 1e-6
    assert ((x - expected).abs() <= bound * expected.masked_fill(expected == 0, 1)).all()


@each_dtype
@each(
    root_of_x=("newton cg", lambda x: -x.sqrt().sum(), [1]),
    decay=("newton cg", lambda x: exp(-x[0]) + (x[1] - 1) ** 2, [0, 0]),
    saturation=("newton cg", lambda x: -x.tanh().sum(), [0]),
    valley=("newton cg", lambda x: exp(-x.sum()) + (x[0] - x[1]) ** 2, [1, 0]),
    inflection=("newton cg", lambda x: ((x - 1) ** 3).sum(), [2]),
    start_at_inflection=("newton cg", lambda x: (x**3).sum(), [0]),
    ramp=("newton cg", lambda x: (x.sin() + 2 * x).sum(), [1e6]),
    reciprocal=("squares root", lambda x: 1 / x, [1]),
    sine=("root", lambda x: x.sin() + 2, [1e6]),
    coarse_sine=("root", lambda x: x.sin() + 1.1, [1e16]),
    near_miss=("root", lambda x: x * x + 1e-12, [1]),
    small_equation=("root", lambda x: (x[0] - 1, 1e-12 * (x[1] ** 2 + 1)), [3, 0.5]),
    underflow=("squares", lambda x: exp(-((volts(x) - x) ** 2)) - 1, [100]),
)
def test_no_solution_no_success(driver, case, dtype):
    f, start = case
    with pytest.raises(ttcg.ConvergenceError):
        driver(f, torch.tensor(start, dtype=dtype))


@each_dtype
@pytest.mark.parametrize("driver", ["newton", "cg", "squares"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_minima_that_are_not_isolated(driver, noise, dtype):
    A = torch.randn(20, 3, dtype=dtype) @ torch.randn(3, 6, dtype=dtype)
    y = A @ torch.ones(6, dtype=dtype) + noise * torch.randn(20, dtype=dtype)
    finish = (lambda r: r) if driver == "squares" else (lambda r: r @ r)
    x = DRIVERS[driver](lambda x: finish(A @ x - y), torch.zeros(6, dtype=dtype)).x
    assert_close(A @ x, A @ torch.linalg.pinv(A, rtol=1e-4) @ y, rtol=1e-4, atol=1e-4)


@each_dtype
def test_a_plateau_is_a_minimum_if_it_is_real(dtype):
    points = torch.randn(40, 3, dtype=dtype)
    points *= points.sum(1, keepdim=True).sign()  # so that a plane separates them
    start = torch.zeros(3, dtype=dtype)
    assert ttcg.minimize(lambda w: relu(1 - points @ w).square().sum(), start).value < 1e-8
    with pytest.raises(ttcg.ConvergenceError):
        ttcg.minimize(lambda w: F.softplus(-points @ w).sum(), start)


def in_a_valley(floor, method, start, dtype):
    """The floor runs askew to the axes, so that no unknown is flat by itself."""
    x0 = torch.tensor(start, dtype=dtype)
    return ttcg.minimize(lambda x: floor(x.sum()) + (x[0] - 2 * x[1]) ** 2, x0, method=method)


each_cg = pytest.mark.parametrize("method", ["polak-ribiere", "fletcher-reeves"])


@each_dtype
@each_cg
@pytest.mark.parametrize("start", [[1, 0], [0, 0], [-2, 3]], ids=str)
def test_a_valley_that_falls_without_end(start, method, dtype):
    """From some starts the line search leaps to where the value has underflowed."""
    x0 = torch.tensor(start, dtype=dtype)
    with pytest.raises(ttcg.ConvergenceError, match="stalled"):
        ttcg.minimize(lambda x: exp(-x.sum()) + (x[0] - x[1]) ** 2, x0, method=method)


@each_cg
@pytest.mark.parametrize(
    "floor",
    [lambda t: 1 + F.softplus(-t), lambda t: 1 - t.tanh(), lambda t: 1 / (1 + t * t)],
    ids=["offset", "cancelling", "power"],
)
def test_other_floors_that_fall_without_end(floor, method):
    with pytest.raises(ttcg.ConvergenceError, match="stalled"):
        in_a_valley(floor, method, [-2, 3], torch.float32)


@each_dtype
@each_cg
@pytest.mark.parametrize(
    ("floor", "least"),
    [
        (lambda t: 0 * t + 1, 1),
        (lambda t: relu(5 - t) ** 2, 0),
        (lambda t: relu(5 - t) ** 3, 0),
        (lambda t: exp(-t) + 1e-4 * t, 1e-4 * (1 + math.log(1e4))),
    ],
    ids=["level", "hinge", "cubic_hinge", "shallow"],
)
def test_a_valley_with_a_lowest_level(floor, least, method, dtype):
    assert in_a_valley(floor, method, [-2, 3], dtype).value == pytest.approx(least, abs=1e-8)


def test_a_model_that_fits_only_in_the_limit():
    t = torch.tensor([1.0, 2.0, 5.0])
    with pytest.raises(ttcg.ConvergenceError):
        ttcg.least_squares(lambda p: p[0] * (1 - exp(-p[1] * t)) - t, torch.tensor([1e3, 1e-3]))


@pytest.mark.parametrize("driver", ["newton", "cg"])
def test_a_given_tol_is_the_whole_test(driver):
    result = DRIVERS[driver](lambda x: exp(-x), torch.tensor(0.0), tol=1e-3)
    assert result.status == Termination.CONVERGED and result.error <= 1e-3


def test_the_remedies_for_a_derivative_work():
    def slope(f, start, **options):
        def solution(p):
            return ttcg.minimize(f, start, (p,), **options).x.sum()

        return torch.func.grad(solution)(torch.tensor(1e-3).double())

    start = torch.ones(2).double()
    with pytest.raises(ttcg.ConvergenceError, match="leave it out"):
        slope(lambda x, p: (exp(x) - p * x).sum(), start, tol=0.1)
    assert slope(lambda x, p: (exp(x) - p * x).sum(), start) == pytest.approx(2e3)
    with pytest.raises(ttcg.ConvergenceError, match="isolated"):
        slope(lambda x, p: (x[0] + 2 * x[1] - p) ** 2, start)
    assert slope(lambda x, p: (x - p) ** 2, start[0]) == pytest.approx(1)


def test_the_remedies_for_a_failure_work():
    def fit(scale, start, **options):
        return ttcg.least_squares(lambda x: scale * (exp(-((x - 1) ** 2)) - 0.5), start, **options)

    expected = 1 + math.sqrt(math.log(2))
    for remedy, scale, start, options in [
        ("raise maxiter", 1, 2.0, {"maxiter": 1}),
        ("another x0", 1, 50.0, {}),
        ("double precision", 1e-30, 2.0, {}),
    ]:
        with pytest.raises(ttcg.ConvergenceError, match=remedy):
            fit(scale, torch.tensor(start), **options)
    assert fit(1, torch.tensor(2.0)).x == pytest.approx(expected)
    assert fit(1e-30, torch.tensor(2.0).double()).x == pytest.approx(expected)
