"""A matrix is set up once: for a solve and its derivatives, and for all the solves of a Solver."""

import gc
import sys
import weakref

import pytest
import scipy.sparse.linalg
import torch
from torch.utils.checkpoint import checkpoint

import torch_ttcg as ttcg
from tests.precondition.problems import grid, kernel, rows_of
from tests.systems import as_matrix_free, relative_error, spd, threads
from torch_ttcg import _set_up
from torch_ttcg._ops.library import native

ONCE = {"pack": 1, "levels": 1, "cycle": 1}
STEPS = 200


def compiled(function, backend="aot_eager"):
    return torch.compile(function, fullgraph=True, backend=backend)


class Heat:
    """Implicit steps (I + dt K) u' = u, and the loss |u|^2 / 2 after the last."""

    def __init__(self, side=40):
        self.K, self.start = grid(side, side)
        self.dt = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        self.identity = (rows_of(self.K) == self.K.col).double()

    def matrix(self, dt):
        return self.K.with_values(self.identity + dt * self.K.values)

    def check(self, u, steps=STEPS):
        """By SuperLU. The matrices commute, so du/d(dt) = -steps A^-1 K u."""
        K = scipy.sparse.csr_array((self.K.values, self.K.col, self.K.crow))
        solve = scipy.sparse.linalg.splu((scipy.sparse.eye_array(len(u)) + 0.5 * K).tocsc()).solve
        expected = self.start.numpy()
        for _ in range(steps):
            expected = solve(expected)
        assert relative_error(u, torch.from_numpy(expected)) < 1e-7
        (gradient,) = torch.autograd.grad(u.square().sum() / 2, self.dt)
        assert float(gradient) == pytest.approx(-steps * expected @ solve(K @ expected), rel=1e-6)


def march(step, u, steps=STEPS):
    for _ in range(steps):
        u = step(u)
    return u


@pytest.mark.parametrize("wrap", [lambda step: step, compiled], ids=["eager", "compiled"])
@pytest.mark.parametrize(("name", "expected"), [("amg", ONCE), ("jacobi", {"pack": 1})])
def test_200_heat_steps_and_their_gradient(set_ups, wrap, name, expected):
    heat = Heat()
    solver = ttcg.Solver(heat.matrix(heat.dt), preconditioner=name)
    heat.check(march(wrap(solver.solve), heat.start))
    assert set_ups == expected


@pytest.mark.parametrize(("backend", "steps"), [("aot_eager", 10), ("inductor", 3)])
def test_a_solver_that_is_made_inside_the_graph(set_ups, backend, steps):
    heat = Heat()

    def run(dt):
        return march(ttcg.Solver(heat.matrix(dt), preconditioner="amg").solve, heat.start, steps)

    heat.check(compiled(run, backend)(heat.dt), steps)
    assert set_ups == ONCE


@pytest.mark.parametrize("backend", [None, "eager", "aot_eager", "inductor"])
def test_one_solve_and_its_backward_pass(set_ups, backend):
    heat = Heat()

    def run(dt):
        return ttcg.solve(heat.matrix(dt), heat.start, preconditioner="amg")

    heat.check((compiled(run, backend) if backend else run)(heat.dt), 1)
    assert set_ups == ONCE


def test_two_matrices_in_one_graph_keep_their_own(set_ups):
    A, b = grid(20, 20)

    def run(values, b):
        solver = ttcg.Solver(A.with_values(values), preconditioner="amg")
        other = ttcg.Solver(A.with_values(2 * values), preconditioner="amg")
        x = other.solve(solver.solve(other.solve(solver.solve(b))))
        return solver.update(A.with_values(4 * values)).solve(x)

    x = compiled(run)(A.values, b.requires_grad_())
    x.sum().backward()
    assert set_ups == dict.fromkeys(ONCE, 3)
    inverse = torch.linalg.inv(A.to_dense()).matrix_power(5) / 16
    assert relative_error(x, inverse @ b) < 1e-8 and relative_error(b.grad, inverse.sum(0)) < 1e-8


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f, b: torch.func.jvp(f, (b,), (b,)),
        lambda f, b: torch.func.jacrev(lambda b: f(b)[:3])(b),
        lambda f, b: torch.func.hessian(lambda s: f(s * b).square().sum())(b[0]),
    ],
    ids=["jvp", "jacrev", "hessian"],
)
def test_every_derivative_shares_it(set_ups, derivative):
    A, b = grid(20, 20)
    derivative(lambda b: ttcg.solve(A, b, preconditioner="amg"), b)
    assert set_ups == ONCE


def test_a_checkpoint_finds_a_solvers_set_up_again(set_ups):
    heat = Heat(20)
    solver = ttcg.Solver(heat.matrix(heat.dt), preconditioner="amg")
    heat.check(march(lambda u: checkpoint(solver.solve, u, use_reentrant=False), heat.start, 5), 5)
    assert set_ups == ONCE


def test_a_module_may_update_in_every_call(set_ups):
    A, b = grid(20, 20)

    class Layer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.values = torch.nn.Parameter(A.values.clone())
            self.solver = ttcg.Solver(A, preconditioner="amg")

        def forward(self, b):
            return self.solver.update(A.with_values(self.values)).solve(b)

    layer = Layer()
    x = [layer(b) for _ in range(3)][-1]
    assert set_ups == ONCE
    layer.values.data.mul_(4)
    assert relative_error(layer(b), x / 4) < 1e-8
    assert (
        relative_error(torch.func.functional_call(layer, {"values": A.values / 2}, b), 2 * x) < 1e-8
    )


def test_a_built_preconditioner_is_loaded_once(set_ups):
    A, b = grid(20, 20)
    M = ttcg.precondition.amg(A)
    for scale in (1, 2, 3):
        ttcg.solve(A.with_values(scale * A.values), b, preconditioner=M)
    assert set_ups == ONCE | {"pack": 3}


@pytest.mark.parametrize("kind", [torch.clone, as_matrix_free], ids=["dense", "matrix_free"])
def test_low_rank(set_ups, kind):
    solver = ttcg.Solver(kind(kernel(200)), preconditioner="lowrank")
    march(solver.solve, torch.randn(200, dtype=torch.float64).requires_grad_(), 3).sum().backward()
    assert set_ups == {"lowrank": 1}


@pytest.mark.parametrize("kind", [torch.clone, as_matrix_free], ids=["dense", "matrix_free"])
def test_directions_serve_later_solves(kind):
    A = spd(40, batch=(2,), condition=1e4)
    solver = ttcg.Solver(kind(A), method="recycle")
    counts = []
    for b in torch.randn(3, 2, 40, dtype=A.dtype):
        x, info = solver.solve_ex(b)
        assert relative_error(x, torch.linalg.solve(A, b)) < 1e-8
        counts.append(info.iterations.tolist())
    assert counts == [[40, 40], [0, 0], [0, 0]]


def test_auto_moves_on_from_jacobi_once_that_would_have_paid(set_ups):
    A, b = grid(20, 20, 20)
    with threads(1):
        solver = ttcg.Solver(A)
        names = [solver.solve_ex(b.roll(k))[1].preconditioner for k in range(100)]
        assert set_ups["pack"] == 1
        assert names[0] == "jacobi" != names[-1] and names == sorted(names, reverse=True)
        # It now expects as many solves with the next matrix.
        assert solver.update(A.with_values(2 * A.values)).solve_ex(b)[1].preconditioner != "jacobi"


def test_auto_weighs_a_factor_again_only_now_and_then():
    A, b = grid(60, 60)
    solver = ttcg.Solver(A)
    assert solver.solve_ex(b)[1].preconditioner == "cholesky"
    easy = A.with_values(A.values + 1e3 * (rows_of(A) == A.col))
    names = [
        solver.update(easy.with_values(k * easy.values)).solve_ex(b)[1].preconditioner
        for k in range(1, 10)
    ]
    assert names == ["cholesky"] * 7 + ["jacobi"] * 2


def test_auto_stays_with_jacobi_where_that_is_quick(set_ups):
    heat = Heat()
    heat.check(march(ttcg.Solver(heat.matrix(heat.dt)).solve, heat.start))
    assert set_ups == {"pack": 1}


def test_auto_does_not_fill_the_store_behind_a_cheap_matvec():
    scales = torch.linspace(1, 2, 1500, dtype=torch.float64)
    solver = ttcg.Solver(ttcg.MatrixFree(lambda v: scales * v, (1500, 1500)))
    counts = [int(solver.solve_ex(torch.randn_like(scales))[1].iterations) for _ in range(150)]
    assert min(counts) >= 10


def test_directions_are_not_kept_where_a_product_is_cheaper_than_a_pass_over_them():
    A, b = grid(30, 30)
    solver = ttcg.Solver(A, method="recycle", preconditioner="jacobi")
    assert len({int(solver.solve_ex(b)[1].iterations) for _ in range(3)}) == 1


def test_a_backward_pass_frees_the_set_up():
    A, b = grid(20, 20)
    x = ttcg.solve(A, b.requires_grad_())
    set_up = weakref.ref(_set_up._carried(x.grad_fn.next_functions[0][0].saved_tensors[1]))
    assert set_up().packed is not None
    gc.disable()
    try:
        x.sum().backward()
        assert set_up() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("requires_grad", [False, True])
@pytest.mark.parametrize("kind", ["tiny", "planned", "matrix_free"])
def test_the_native_call_is_at_most_eight_calls_down(monkeypatch, kind, requires_grad):
    A = {"tiny": spd(2), "planned": grid(150, 150)[0], "matrix_free": as_matrix_free(spd(2))}[kind]
    depths, solve = [], native.solve

    def counting(problem):
        frame, depth = sys._getframe(1), 0
        while frame.f_code.co_filename != __file__:
            depth += frame.f_globals["__name__"].startswith("torch_ttcg")
            frame = frame.f_back
        depths.append(depth)
        return solve(problem)

    monkeypatch.setattr(native, "solve", counting)
    ttcg.solve(A, torch.ones(A.shape[-1], dtype=torch.float64, requires_grad=requires_grad))
    assert 0 < max(depths) <= 8
