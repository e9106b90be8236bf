"""Built and users' own preconditioners are refreshed alike, and a new kind is one file."""

import sys
import textwrap

import pytest
import torch

import torch_ttcg as ttcg
from bench import elasticity
from tests.precondition.problems import grid, kernel, residual
from tests.systems import as_matrix_free, laplacian, relative_error, spd
from torch_ttcg import _preconditioners
from torch_ttcg._preconditioners.base import KINDS


@pytest.mark.parametrize("name", ["jacobi", "amg", "lowrank"])
def test_update_gives_what_a_new_build_does(name):
    build, r = getattr(ttcg.precondition, name), torch.randn(132, 1).double()
    first, second = laplacian(12, 11), 7 * laplacian(11, 12)
    M = build(first)
    before, new = M(r), M.update(second)
    assert type(new) is type(M) and torch.equal(M(r), before)
    assert torch.equal(new(r), build(second)(r))


def test_update_keeps_the_options():
    assert ttcg.precondition.lowrank(kernel(100), 7).update(kernel(90)).rank == 7
    K, b = kernel(50), torch.ones(50, 1).double()
    free = ttcg.MatrixFree(lambda v: K @ v, K.shape)
    assert ttcg.precondition.lowrank(free, like=b).update(free).noise.dtype == b.dtype
    beam = elasticity.cantilever(12, 3)
    A, motions = ttcg.CSR.from_scipy(beam.A[0]), torch.from_numpy(beam.rigid_motions)
    M, r = ttcg.precondition.amg(A, motions, 3), torch.from_numpy(beam.load)[:, None]
    motions.zero_()
    assert torch.equal(M.update(A)(r), M(r))


def test_a_solver_refreshes_its_copy_of_a_built_one():
    first, second = (torch.diag(torch.rand(30).double() + 0.01) for _ in range(2))
    M, b = ttcg.precondition.jacobi(first), torch.ones(30).double()
    solver = ttcg.Solver(first, preconditioner=M, method="sequential").update(second)
    assert solver.solve_ex(b)[1].iterations == 1
    assert torch.equal(M(b[:, None])[:, 0], 1 / first.diag())


def test_one_that_cannot_be_built_from_the_new_operator_stays():
    A, b = grid(20, 20)
    free = ttcg.MatrixFree(lambda v: 2 * (A @ v), A.shape)
    solver = ttcg.Solver(A, preconditioner=ttcg.precondition.amg(A)).update(free)
    x, info = solver.solve_ex(b)
    assert info.preconditioner == "amg" and residual(A, 2 * x, b) <= 1e-10


class Exact:
    """A user's own, with the whole protocol and no base class."""

    def __init__(self, A):
        self.factor = torch.linalg.cholesky(A)

    def __call__(self, r):
        return torch.cholesky_solve(r, self.factor)

    def update(self, A):
        return type(self)(A)

    def logdet(self):
        return 2 * self.factor.diagonal().log().sum()

    def sample(self, count, generator):
        return self.factor @ torch.randn(len(self.factor), count, generator=generator).double()


class Derived(Exact, ttcg.precondition.Preconditioner):
    pass


class InPlace(Exact):
    def update(self, A):
        self.factor = torch.linalg.cholesky(A)


@pytest.mark.parametrize("kind", [Exact, Derived, InPlace])
def test_a_users_own_object(kind):
    A, b = spd(30).requires_grad_(), torch.randn(30).double()
    solver = ttcg.Solver(spd(30), preconditioner=kind(spd(30)), method="sequential")
    x, info = solver.update(A).solve_ex(b)
    assert (info.preconditioner, info.iterations) == ("callable", 1)
    x.sum().backward()
    assert relative_error(A.grad, -torch.outer(A.inverse().sum(0), x)) < 1e-9
    value = ttcg.logdet(A, 2, preconditioner=kind(A.detach()))
    torch.testing.assert_close(value, torch.logdet(A))
    assert torch.autograd.grad(value, A)[0].isfinite().all()


def test_an_update_that_returns_no_preconditioner_changes_nothing():
    class Wrong(Exact):
        def update(self, A):
            return A

    A = spd(3)
    solver = ttcg.Solver(A, preconditioner=Wrong(A))
    with pytest.raises(TypeError, match="update must return"):
        solver.update(2 * A)
    assert relative_error(solver.solve(A[0]), torch.eye(3)[0]) < 1e-9


def test_what_logdet_gets_from_a_users_object_is_checked():
    A = spd(6)
    M = Exact(A)
    M.logdet = lambda: float(torch.logdet(A))
    torch.testing.assert_close(ttcg.logdet(A, 2, preconditioner=M), torch.logdet(A))
    M.logdet = lambda: 2 * M.factor.diagonal().log()
    with pytest.raises(ValueError, match=r"logdet must return a tensor of shape \(\); got \(6,\)"):
        ttcg.logdet(A, 6, preconditioner=M)
    M.sample = lambda count, generator: A[:, :1]
    with pytest.raises(ValueError, match=r"sample must return a tensor of shape \(6, 2\)"):
        ttcg.logdet(A, 2, preconditioner=M)


def documented(heading, pytestconfig):
    text = (pytestconfig.rootpath / "docs" / "development.md").read_text()
    return textwrap.dedent(text.split(heading)[1].split("```py\n")[1].split("```")[0])


def test_a_new_preconditioner_is_one_file(tmp_path, monkeypatch, pytestconfig):
    (tmp_path / "rowsum.py").write_text(documented("### A preconditioner", pytestconfig))
    monkeypatch.setattr(_preconditioners, "__path__", [*_preconditioners.__path__, str(tmp_path)])
    A, b = laplacian(5, 4).requires_grad_(), torch.randn(20).double()
    try:
        _preconditioners.import_kinds()
        solve = torch.compile(ttcg.solve_ex, fullgraph=True, backend="aot_eager")
        for x, info in (
            ttcg.solve_ex(A, b, preconditioner="rowsum"),
            solve(A, b, preconditioner="rowsum"),
        ):
            assert info.preconditioner == "rowsum"
            gradient = torch.autograd.grad(x.sum(), A)[0]
            assert (
                relative_error(gradient, -torch.outer(A.inverse().sum(0), A.inverse() @ b)) < 1e-8
            )
    finally:
        KINDS.pop("rowsum", None)
        sys.modules.pop(f"{_preconditioners.__name__}.rowsum", None)


def test_a_new_operator_is_one_file(pytestconfig):
    exec(documented("### An operator", pytestconfig), names := {})
    column, b = torch.tensor([4.0, 1, 0, 0, 1], dtype=torch.float64), torch.randn(5).double()

    def dense(column):
        return torch.stack([column.roll(k) for k in range(5)], 1)

    found = torch.func.jacrev(lambda c: ttcg.Solver(names["Circulant"](c)).solve(b))(column)
    expected = torch.func.jacrev(lambda c: torch.linalg.solve(dense(c), b))(column)
    assert relative_error(found, expected) < 1e-9


def test_a_matrix_free_diagonal_is_mapped_with_its_operator():
    def solve(d):
        return ttcg.solve_ex(as_matrix_free(torch.diag(d), diagonal=d), torch.ones_like(d))

    d = torch.rand(3, 20).double() + 0.01
    x, info = torch.func.vmap(solve)(d)
    assert info.iterations.tolist() == [1, 1, 1] and relative_error(x, 1 / d) < 1e-12
