"""Results and derivatives on two and three processes are those of one."""

import collections
import copy
from unittest import mock

import hypothesis
import pytest
import torch
import torch.distributed as dist
from hypothesis import strategies as st
from torch import func
from torch.autograd import forward_ad
from torch.nn.parallel import DistributedDataParallel

import torch_ttcg as ttcg
from tests.distributed.helpers import SPLITS, N, Share, on_every_rank, problem
from tests.systems import as_csr, direct_series, each_dtype, laplacian, relative_error
from tests.transforms.helpers import assert_close, leaves, reference, tangents

SPLITS_AND_METHODS = [
    *((split, "sequential") for split in SPLITS),
    *((split, method) for split in ("two", "three_with_empty") for method in ("recycle", "ttcg")),
]


def sharded(share, A0, A1, order=2, **options):
    """`reference(order)` on this rank's rows, for matrices with the patterns of A0 and A1."""
    first, second = A0 != 0, A1 != 0

    def solve(A0, A1, b):
        A = [share.matrix(A0, first), share.matrix(A1, second)]
        return ttcg.taylor_solve(A, ttcg.Taylor(share(b)), order, rtol=1e-13, **options).coeffs

    return solve, lambda A0, A1, b: reference(order)(A0 * first, A1 * second, b)


def loss(x):
    """The ranks' values add up to that of the whole x."""
    return torch.real(x.sin() + x * x.conj()).sum()


@pytest.mark.parametrize(("split", "method"), SPLITS_AND_METHODS)
@on_every_rank
def test_series_and_gradients(group, split, method):
    share, tensors = Share(group, SPLITS[split]), leaves(problem())
    ours, whole = sharded(share, *tensors[:2], method=method)
    x, expected = ours(*tensors), whole(*tensors)
    assert_close(x, share(expected))
    found = [share.total(gradient) for gradient in torch.autograd.grad(loss(x), tensors)]
    assert_close(found, torch.autograd.grad(loss(expected), tensors))


@each_dtype
@on_every_rank
def test_batches_and_info_are_those_of_one_process(group, dtype):
    share, (A0, _, b) = Share(group), problem(dtype)
    A = torch.stack([A0, A0 + 30 * torch.eye(N)])[:, None]
    b[1, :, 0] = 0
    options = {"method": "sequential", "preconditioner": "jacobi", "rtol": 1e-3}
    x, info = ttcg.solve_ex(share.matrix(A), share(b), rtol=1e-3)
    expected, alone = ttcg.solve_ex(as_csr(A), b, **options)
    torch.testing.assert_close(x, share(expected))
    assert info.iterations.equal(alone.iterations)
    assert len(info.iterations.unique()) > 2
    torch.testing.assert_close(info.residual, alone.residual, rtol=1e-2, atol=0)
    assert (info.method, info.preconditioner) == ("sequential", "jacobi")


@on_every_rank
def test_any_pattern_and_split(group):
    # Every rank draws the same cases. A failing one is not shrunk, as only some ranks might.
    @hypothesis.settings(
        derandomize=True, database=None, deadline=None, max_examples=12, phases=["generate"]
    )
    @hypothesis.given(st.tuples(*[st.integers(0, 5)] * 3), st.floats(0, 1), st.integers(0, 2))
    def check(sizes, density, k):
        share, n = Share(group, sizes), sum(sizes)
        part = torch.randn(n, n, dtype=torch.float64) * (torch.rand(n, n) < density)
        A, b = part + part.T + (1 + 2 * part.abs().sum()) * torch.eye(n), torch.randn(n, k).double()
        crow, col, values = share.arrays(A, A != 0)
        # Each entry twice, in halves, and with 32-bit indices.
        arrays = 2 * crow.int(), col.int().repeat_interleave(2), values.repeat_interleave(2) / 2
        matrix = ttcg.distributed.RowSharded(*arrays, group)
        assert (matrix.shape, matrix.rows) == ((n, n), share.rows)
        assert_close(matrix @ share(b), share(A @ b))
        assert_close(ttcg.solve(matrix, share(b)), share(torch.linalg.solve(A, b)))

    check()


@pytest.mark.parametrize(
    ("split", "dtype"), [("three_with_empty", torch.float64), ("two", torch.complex128)]
)
@on_every_rank
def test_forward_mode_and_second_derivatives(group, split, dtype):
    share, tensors = Share(group, SPLITS[split]), problem(dtype)
    (ours, whole), moves = sharded(share, *tensors[:2], order=1), tangents(tensors)
    expected = share(func.jvp(whole, tensors, moves)[1])
    assert_close(func.jvp(ours, tensors, moves)[1], expected)
    with forward_ad.dual_level():
        x = ours(*map(forward_ad.make_dual, tensors, moves))
        assert_close(forward_ad.unpack_dual(x).tangent, expected)

    def curvatures(solve):
        gradient = func.grad(lambda *args: loss(solve(*args)), (0, 1, 2))
        return *func.jvp(gradient, tensors, moves)[1], *func.vjp(gradient, *tensors)[1](moves)

    assert_close([share.total(part) for part in curvatures(ours)], curvatures(whole))


@on_every_rank
def test_vmap_and_jacobians_of_shared_parameters(group):
    share, (A0, A1, b) = Share(group), problem()
    ours, whole = sharded(share, A0, A1, order=1)
    batch = torch.stack([A0, 2 * A0])
    for dims, inputs in (((0, None), (batch, b)), ((None, 0), (A0, torch.stack([b, b.sin()])))):
        found, expected = (
            func.vmap(lambda A, b, f=f: f(A, A1, b), dims)(*inputs) for f in (ours, whole)
        )
        assert_close(found, share(expected))

    def hessian(solve):
        return func.hessian(lambda s: loss(solve(s[0] * A0, s[1] * A1, b)))(1 + b[0, 0].abs())

    assert_close(share.total(hessian(ours)), hessian(whole))


@on_every_rank
def test_series_values_products_and_pytrees(group):
    share, (A0, _, b) = Share(group), problem()
    pattern = share.matrix(A0)
    A = pattern.with_values(ttcg.Taylor([pattern.values, pattern.values.sin()], 3))
    assert repr(A) == (
        f"RowSharded(shape=(12, 12), rows={A.rows.start}:{A.rows.stop}, dtype=torch.float64)"
    )
    own = share(b)[0, :, 0]
    X = ttcg.solve(copy.deepcopy(A), own, x0=own)
    assert_close(X.coeffs, share(direct_series([A0, A0.sin()], [b[0]], 3))[..., 0])
    assert_close((A @ X).coeffs, ttcg.Taylor([own], 3).coeffs)

    found = func.grad(lambda A: loss(A @ share(b)))(pattern)
    assert_close(found.values, share.arrays(func.grad(lambda A: loss(A @ b))(A0), A0 != 0)[2])


@on_every_rank
def test_compiled_code_breaks_its_graph_and_stays_right(group):
    share, (A0, _, b) = Share(group), problem()
    A = share.matrix(A0)
    twice = torch.compile(lambda b: A @ ttcg.solve(A, 2 * b), backend="eager")
    assert_close(twice(share(b)), 2 * share(b))


PRECONDITIONERS = {
    "none": lambda A: None,
    "amg": lambda A: "amg",
    "lowrank": lambda A: "lowrank",
    "cholesky": lambda A: "cholesky",
    "built jacobi": ttcg.precondition.jacobi,
    "built amg": ttcg.precondition.amg,
    "built lowrank": ttcg.precondition.lowrank,
    "built cholesky": ttcg.precondition.cholesky,
    "polynomial callable": lambda A: lambda r: r - (A @ r) / 20,
}


@pytest.mark.parametrize("name", PRECONDITIONERS)
@on_every_rank
def test_preconditioners(group, name):
    share, (A0, A1, b) = Share(group), problem()
    A, given = share.matrix(A0), b.clone().requires_grad_()
    preconditioner = PRECONDITIONERS[name](A)
    X, info = ttcg.taylor_solve_ex(
        [A, share.matrix(A1)], ttcg.Taylor(share(given)), 1, preconditioner=preconditioner
    )
    assert (info.preconditioner or "none") == name.split()[-1]
    assert_close(X.coeffs, share(reference(1)(A0, A1, b)))
    loss(X.coeffs).backward()
    assert_close(share.total(given.grad), func.grad(lambda b: loss(reference(1)(A0, A1, b)))(b))


@on_every_rank
def test_multigrid_on_each_rank_saves_iterations(group):
    share, A0, b = Share(group, (600, 0, 424)), laplacian(32, 32), torch.randn(1024, 1).double()
    A = share.matrix(A0)
    (x, fast), (_, slow) = (ttcg.solve_ex(A, share(b), preconditioner=p) for p in ("amg", "auto"))
    assert_close(x, share(torch.linalg.solve(A0, b)))
    assert 3 * fast.iterations < slow.iterations


@on_every_rank
def test_rounding_limited_solves_are_corrected_in_step(group):
    share, (A0, _, b) = Share(group), problem(torch.float32)
    x, info = ttcg.solve_ex(share.matrix(A0), share(b[0]), rtol=1e-12)
    assert (info.status == ttcg.Status.ROUNDING_LIMITED).all()
    torch.testing.assert_close(x, share(torch.linalg.solve(A0, b[0])))


@on_every_rank
def test_a_callback_is_heeded_once_all_ranks_ask(group):
    share, (A0, _, b) = Share(group), problem()

    def callback(state):
        assert_close(state.residual.coeffs[0], share(b[0] - A0 @ gathered(state.x.coeffs[0])))
        return state.iteration >= 2 + share.rank

    def gathered(x):
        whole = torch.zeros_like(b[0])
        share(whole).copy_(x)
        return share.total(whole)

    info = ttcg.solve_ex(share.matrix(A0), share(b[0]), callback=callback)[1]
    assert info.iterations.tolist() == [4, 4]
    assert (info.status == ttcg.Status.STOPPED).all()


@pytest.mark.parametrize(
    ("method", "terms", "sums"), [("sequential", 1, [1, 4]), ("ttcg", 4, [4, 4, 6])]
)
@on_every_rank
def test_an_iteration_sends_only_the_halo_and_whole_dot_products(group, method, terms, sums):
    share, A0 = Share(group, (24, 24, 16)), laplacian(8, 8)
    A, b = share.matrix(A0), share(torch.randn(64, 2).double())

    def messages(maxiter):
        with (
            mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
            mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as swap,
        ):
            order = terms - 1
            stop = lambda state: state.iteration == maxiter  # noqa: E731
            ttcg.taylor_solve(A, b, order, method=method, callback=stop)
        reduced = [c.args[0].numel() for c in reduce.mock_calls if c.args[0].is_floating_point()]
        sent = [op for c in swap.mock_calls for op in c.args[0] if op.op is dist.isend]
        return collections.Counter(reduced), collections.Counter(
            (op.peer, op.tensor.numel()) for op in sent
        )

    reduced, sent = (more - fewer for more, fewer in zip(messages(6), messages(5), strict=True))
    # Two columns, and the flag that a rank has failed.
    assert reduced == collections.Counter(2 * count + 1 for count in sums)
    neighbours = [rank for rank in range(3) if abs(rank - share.rank) == 1]
    assert sent == {(rank, 2 * 8): terms for rank in neighbours}


class Diffusion(torch.nn.Module):
    """A network gives each row a reaction rate, and the layer solves for the field."""

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Sequential(
            torch.nn.Linear(2, 3), ttcg.nn.ImplicitLinear(3, rtol=1e-13)
        )
        self.solve = ttcg.nn.TaylorSolve(1, rtol=1e-13)

    def forward(self, points, operator, b):
        A = operator(self.rate(points).sum(-1).exp())
        return self.solve([A, A], b).coeffs


@pytest.mark.parametrize("split", ["two", "three_with_empty"])
@on_every_rank
def test_layers_train_under_ddp(group, split):
    share, (A0, _, (b, points)) = Share(group, SPLITS[split]), problem()
    alone = Diffusion().double()
    parallel = DistributedDataParallel(copy.deepcopy(alone), process_group=group)
    A, diagonal = share.matrix(A0), share.arrays(torch.eye(N), A0 != 0)[2].nonzero()[:, 0]

    def train(model, scale, *inputs):
        optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
        for _ in range(2):
            optimiser.zero_grad()
            (scale * model(*inputs).square().sum()).backward()
            optimiser.step()
        return torch.nn.utils.parameters_to_vector(model.parameters())

    before = torch.nn.utils.parameters_to_vector(alone.parameters())
    expected = train(alone, 1, points, lambda rate: A0 + rate.diag(), b)
    found = train(
        parallel,
        dist.get_world_size(group),  # DDP takes the mean of the ranks' gradients
        share(points),
        lambda rate: A.with_values(A.values.index_add(0, diagonal, rate)),
        share(b),
    )
    assert_close(found, expected)
    assert relative_error(found, before) > 0.01


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "cholesky", "built"])
@on_every_rank
def test_a_solver_and_its_update(group, preconditioner):
    share, (A0, _, b) = Share(group), problem()
    A, rhs = share.matrix(A0), b[0].clone().requires_grad_()
    if preconditioner == "built":
        preconditioner = ttcg.precondition.amg(A)
    solver = ttcg.Solver(A, preconditioner=preconditioner, rtol=1e-13)
    x = solver.solve(solver.solve(share(rhs)))
    x = solver.update(A.with_values(2 * A.values)).solve(x)
    inverse = torch.linalg.inv(A0).matrix_power(3) / 2
    assert_close(x, share(inverse @ b[0]))
    x.sum().backward()
    assert_close(share.total(rhs.grad), inverse @ torch.ones_like(rhs))


@pytest.mark.parametrize("method", ["sequential", "recycle", "ttcg"])
@on_every_rank
def test_the_error_is_judged_on_all_rows(group, method):
    share, (A, _, b) = Share(group), problem()
    A[0, 0], b[0, 0] = 1e20, 1e20
    x, info = ttcg.solve_ex(share.matrix(A), share(b[0]), method=method)
    assert_close(x, share(torch.linalg.solve(A, b[0])))
    assert (info.error <= 1e-6).all() and torch.allclose(share.total(info.error), 3 * info.error)


@pytest.mark.parametrize("is_constant", [True, False])
@on_every_rank
def test_a_null_space(group, is_constant):
    share, (A, _, b) = Share(group), problem()
    A, scales = A - torch.diag(A.sum(1)), torch.ones(N, 1) if is_constant else 1 + torch.rand(N, 1)
    A, b = scales * A * scales.T, b[0].requires_grad_()
    basis = "constant" if is_constant else share(1 / scales.double())
    x, inverse = ttcg.solve(share.matrix(A), share(b), nullspace=basis), torch.linalg.pinv(A, 1e-9)
    assert_close(x, share(inverse @ b))
    found = share.total(torch.autograd.grad(x.square().sum(), b)[0])
    assert_close(found, 2 * inverse @ inverse @ b)
