"""The searches find what is there, and say so when it is not."""

import math
import pickle
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_ttcg as ttcg
from bench.problems import PROBLEMS, extended_rosenbrock
from tests.systems import spd
from torch_ttcg import Termination
from torch_ttcg._drivers.search.points import Counts, Point
from torch_ttcg._drivers.search.wolfe import strong_wolfe

METHODS = ["newton-cg", "polak-ribiere", "fletcher-reeves"]
ROSENBROCK = PROBLEMS["rosenbrock"]
each_method = pytest.mark.parametrize("method", METHODS)


def vector(*entries, dtype=torch.float64):
    return torch.tensor(entries, dtype=dtype)


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_published_minima(problem):
    newton = ttcg.minimize(problem.objective, problem.start)
    squares = ttcg.least_squares(problem.residual, problem.start)
    assert problem.is_solved_by(newton.x) and problem.is_solved_by(squares.x)
    assert_close(newton.value, problem.objective(newton.x))
    assert_close(squares.value, problem.objective(squares.x) / 2)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("name", ["rosenbrock", "beale", "helical_valley", "bard", "brown_dennis"])
def test_nonlinear_cg_needs_gradients_alone(method, name):
    result = ttcg.minimize(PROBLEMS[name].objective, PROBLEMS[name].start, method=method)
    assert PROBLEMS[name].is_solved_by(result.x)
    assert result.products == 0


@each_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_unknowns(method, dtype):
    problem = extended_rosenbrock(1000)
    x = ttcg.minimize(problem.objective, problem.start.to(dtype), method=method).x
    assert_close(x, torch.ones(1000, dtype=dtype), rtol=torch.finfo(dtype).eps ** 0.5, atol=0)


@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from(METHODS), st.integers(-12, 12))
def test_quadratics_of_any_scale(seed, n, method, exponent):
    torch.manual_seed(seed)
    A, b = spd(n, condition=100.0), torch.randn(n, dtype=torch.float64)
    result = ttcg.minimize(lambda x: 10.0**exponent * (x @ A @ x / 2 - b @ x), 0 * b, (), method)
    assert_close(result.x, torch.linalg.solve(A, b))


@given(st.floats(-3, 3), st.integers(-6, 3), st.sampled_from([0.1, 0.9]))
def test_line_search_meets_the_strong_wolfe_conditions(x, exponent, flatness):
    def evaluate(x):
        leaf = x.detach().requires_grad_()
        return Point(x, [leaf], (leaf**4 + torch.sin(5 * leaf)).sum(), Counts())

    start = evaluate(vector(x))
    trial = strong_wolfe(evaluate, start, -start.gradient, 10.0**exponent, flatness)
    slope = float(start.gradient**2)
    assert trial.point.value <= start.value - 1e-4 * trial.step * slope
    assert abs(trial.point.gradient @ start.gradient) <= flatness * slope


@pytest.mark.parametrize("start", [(0, 0), (1, 0), (0.3, 1e-3)])
def test_saddles_are_left(start):
    newton = ttcg.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, vector(*start))
    squares = ttcg.least_squares(lambda x: (x[0], x[1] ** 2 - 1), vector(*start))
    assert_close(newton.x.abs(), vector(0, 1))
    assert_close(squares.x.abs(), vector(0, 1))


@each_method
def test_steps_out_of_the_domain_are_taken_back(method):
    result = ttcg.minimize(lambda x: (x - x.log()).sum(), vector(30, 0.01), method=method)
    assert_close(result.x, vector(1, 1))


def test_root_of_an_unsymmetric_indefinite_system():
    J, expected = vector((0, 2, 1), (-3, 0, 0), (1, 1, -4)), vector(0.3, -0.2, 0.5)
    y = J @ expected + expected.sin() / 4
    result = ttcg.root(lambda x: J @ x + x.sin() / 4 - y, 0 * y)
    assert_close(result.x, expected)
    assert result.error <= 1e-10


def test_pytrees_and_plain_parameters():
    def f(x, goal, power):
        return ((x["w"] - goal["w"]) ** power).sum() + (x["b"][0] - 2) ** power

    start, goal = {"w": torch.zeros(2, 3), "b": [torch.zeros(())]}, torch.randn(2, 3)
    with torch.inference_mode():
        result = ttcg.minimize(f, start, ({"w": goal.clone()}, 2))
    assert_close(result.x, {"w": goal, "b": [torch.tensor(2.0)]})
    assert not start["w"].any()


@each_method
def test_preconditioner_saves_work(method):
    d = torch.logspace(0, 3, 40, dtype=torch.float64)
    plain, helped = (
        ttcg.minimize(lambda x: (d * (x - 1) ** 2).sum(), 0 * d, method=method, preconditioner=P)
        for P in (None, ttcg.precondition.jacobi(d.diag()))
    )
    assert_close(helped.x, plain.x)
    assert 3 * (helped.products + helped.evaluations) < plain.products + plain.evaluations


def test_counts_and_callback():
    calls, values = [], []

    def counted(x):
        calls.append(x)
        return ROSENBROCK.objective(x)

    with torch.no_grad():
        result = ttcg.minimize(counted, ROSENBROCK.start, callback=lambda r: values.append(r.value))
    assert (result.evaluations, result.iterations) == (len(calls), len(values))
    assert values == sorted(values, reverse=True)

    stopped = ttcg.minimize(counted, ROSENBROCK.start, callback=lambda r: r.iterations == 3)
    assert (stopped.status, stopped.value) == (Termination.STOPPED, values[2])
    assert not stopped.converged


def test_what_a_callback_may_return():
    def status(answer):
        result = ttcg.root(torch.sin, vector(1), callback=lambda result: answer)
        return Termination(result.status)

    assert status(ttcg.Action.CONTINUE) is Termination.CONVERGED
    assert status(ttcg.Action.STOP) is Termination.STOPPED
    with pytest.raises(TypeError, match="callback must return"):
        status(1)


def test_progress_bar(capsys, monkeypatch):
    result = ttcg.least_squares(ROSENBROCK.residual, ROSENBROCK.start, progress=True)
    assert f"least_squares: {result.iterations}it" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="`progress` extra"):
        ttcg.minimize(ROSENBROCK.objective, ROSENBROCK.start, progress=True)


@pytest.mark.parametrize(
    ("driver", "function", "options", "status", "message"),
    [
        (ttcg.minimize, ROSENBROCK.objective, {"maxiter": 2}, Termination.MAXITER, "maxiter=2"),
        (ttcg.minimize, lambda x: x.log().sum(), {}, Termination.NON_FINITE, "finite"),
        (ttcg.least_squares, lambda x: x * math.inf, {}, Termination.NON_FINITE, "finite"),
        (ttcg.root, lambda x: x * x + 1, {}, Termination.STALLED, "no solution nearby"),
        (ttcg.least_squares, lambda x: 1e-170 * x, {}, Termination.STALLED, "badly scaled"),
    ],
)
def test_failure_is_never_silent(driver, function, options, status, message):
    with pytest.raises(ttcg.ConvergenceError, match=message) as caught:
        driver(function, ROSENBROCK.start, **options)
    assert pickle.loads(pickle.dumps(caught.value)).info.status == status
    with pytest.warns(ttcg.ConvergenceWarning, match=message) as warned:
        driver(function, ROSENBROCK.start, on_failure="warn", **options)
    assert warned[0].filename == __file__
    result = driver(function, ROSENBROCK.start, on_failure="ignore", **options)
    assert result.status == status and not result.converged


@each_method
@pytest.mark.parametrize(
    "f",
    [torch.sum, lambda x: -x @ x, lambda x: x[0] ** 2 - x[1].exp(), lambda x: (x**3).sum()],
    ids=["linear", "concave", "exponential", "cubic"],
)
def test_unbounded_functions_fail(method, f):
    with pytest.raises(ttcg.ConvergenceError):
        ttcg.minimize(f, vector(-1, -0.5), method=method, maxiter=10)


def test_rounding_in_one_equation_does_not_excuse_another():
    with pytest.raises(ttcg.ConvergenceError, match="stalled"):
        ttcg.root(lambda x: (1e7 * (x[0] - 1), x[1] ** 2 + 1), torch.tensor([2.0, 1.0]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("driver", ["least_squares", "minimize"])
@pytest.mark.parametrize(
    ("size", "pace"), [(1e-9, 1), (1e-4, 1), (1e-3, 1), (1, 1e-6), (1, 1e6), (1e6, 1), (1e6, 1e4)]
)
@pytest.mark.parametrize("copies", [1, 7])
def test_units_do_not_matter(dtype, driver, size, pace, copies):
    t = torch.linspace(0, 5, 50, dtype=dtype)
    y = size * (2 * torch.exp(-1.3 * t) + 0.5)
    units = vector(size, 1 / pace, size, dtype=dtype)[:, None, None]

    def residual(p):
        return p[0] * torch.exp(-p[1] * pace * t) + p[2] - y

    function = residual if driver == "least_squares" else lambda p: residual(p).square().sum()
    start = units * vector(1, 0.5, 0, dtype=dtype)[:, None, None].expand(3, copies, 1)
    found = getattr(ttcg, driver)(function, start).x / units
    assert_close(
        found.squeeze(2).T, vector(2, 1.3, 0.5).to(dtype).expand(copies, 3), rtol=1e-3, atol=0
    )


def test_an_underflowing_residual_is_no_root():
    result = ttcg.root(lambda x: 1e-25 * (x * x - 2), torch.tensor(1.0))
    assert_close(result.x, torch.tensor(2**0.5))
    with pytest.raises(ttcg.ConvergenceError):
        ttcg.root(lambda x: 1e-25 * (x * x + 2), torch.tensor(1.0))


def test_noise_does_not_carry_redundant_unknowns_away():
    inputs, labels = torch.randn(500, 10), torch.randint(3, (500,))

    def loss(w):
        return torch.nn.functional.cross_entropy(inputs @ w[:10] + w[10].sum(), labels)

    result = ttcg.minimize(loss, torch.zeros(11, 3))
    assert result.status == Termination.CONVERGED and result.x.abs().max() < 1


def test_a_tolerance_below_rounding():
    result = ttcg.root(lambda x: 1e12 * (x * x - 2), vector(1))
    assert result.status == Termination.ROUNDING_LIMITED and result.converged
    assert_close(result.x, vector(2**0.5), rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"method": "bfgs"}, ValueError, "method must be"),
        ({"tol": -1.0}, ValueError, "tol must be"),
        ({"maxiter": 1.5}, ValueError, "maxiter must be"),
        ({"on_failure": "pass"}, ValueError, "on_failure must be"),
        ({"preconditioner": "amg"}, TypeError, "preconditioner must be"),
        ({"preconditioner": torch.neg}, ValueError, "not positive definite"),
        ({"derivative_options": {"atol": 1}}, ValueError, "derivative_options may hold"),
        ({"derivative_options": {"rtol": -1}}, ValueError, "rtol"),
        ({"params": torch.ones(2)}, TypeError, "params must be a tuple"),
        ({"x0": [1.0]}, TypeError, "pytree of tensors"),
        ({"x0": torch.ones(2, dtype=torch.int64)}, TypeError, "float32 or float64"),
        ({"x0": torch.ones(2, dtype=torch.complex64)}, TypeError, "view_as_real"),
        ({"f": torch.square}, ValueError, "must return a scalar"),
        ({"f": lambda x: 1.0}, TypeError, "must return a real tensor"),
        ({"f": lambda x: x.detach().sum()}, ValueError, "does not depend on x"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        ttcg.minimize(**{"f": ROSENBROCK.objective, "x0": ROSENBROCK.start} | changes)


def test_bad_arguments_of_root():
    with pytest.raises(TypeError, match="unknown option 'rtol'"):
        ttcg.root(torch.sin, vector(1), rtol=1e-3)
    with pytest.raises(ValueError, match="use least_squares"):
        ttcg.root(lambda x: x[:1], vector(1, 2))
