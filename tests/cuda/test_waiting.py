"""When the host waits for the device, on which stream the work goes, and what a graph captures."""

import functools
import math

import pytest
import torch

import torch_ttcg as ttcg
from tests.cuda.conftest import needs_gpu
from tests.cuda.emulator import emulating
from tests.cuda.helpers import KINDS, banded
from tests.systems import METHODS, as_csr, as_matrix_free, laplacian, relative_error, spd
from torch_ttcg._ops import cuda

each_stored_kind = pytest.mark.parametrize("kind", ["dense", "csr32"])


def with_values(A, values):
    """The operator with other values: unlike making a pattern, that needs no wait."""
    return ttcg.CSR(A.crow, A.col, values) if isinstance(A, ttcg.CSR) else values


def values_of(A):
    return A.values if isinstance(A, ttcg.CSR) else A


@each_stored_kind
@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "built", None])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64, torch.complex64], ids=str)
def test_a_small_solve_ex_is_one_launch_and_no_wait(target, kind, method, preconditioner, dtype):
    wide = torch.complex128 if dtype.is_complex else torch.float64
    dense = banded(10, wide, (2,)).to(target.device, dtype)
    A, b = KINDS[kind](dense), torch.randn(2, 10, 2).to(dense)
    if preconditioner == "built":
        preconditioner = ttcg.precondition.jacobi(A)
    options = {"method": method, "preconditioner": preconditioner, "x0": b}
    with target.active() as controls, target.no_waiting():
        x, info = ttcg.solve_ex(A, b, **options)
        assert not target.emulated or controls.launches == 1
        X, series_info = ttcg.taylor_solve_ex([A, A], b, 1, **options)
        converged = info.converged & series_info.converged
    expected = torch.linalg.solve(dense.to(wide), b.to(wide))
    assert converged.all() and relative_error(x, expected) < 1e-3
    assert relative_error(X.coeffs[1], -expected) < 1e-3


@each_stored_kind
def test_a_solver_adds_no_wait(target, kind):
    dense = banded(10).to(target.device)
    A, b = KINDS[kind](dense.clone()), torch.randn(10).to(dense)
    with target.active(), target.no_waiting():
        solver = ttcg.Solver(A)
        first = solver.solve_ex(b)[0]
        values_of(A).mul_(2)
        second = solver.solve_ex(b)[0]
    assert relative_error(dense @ first, b) < 1e-9 and relative_error(2 * second, first) < 1e-9


@pytest.mark.parametrize(
    "make",
    [
        lambda: banded(350),
        lambda: as_csr(laplacian(40, 40) + 99 * torch.eye(1600), keep_zeros=False),
    ],
)
def test_the_defaults_do_not_wait_for_a_medium_system(target, make):
    A = make().to(target.device)
    b = torch.ones(A.shape[-1], dtype=A.dtype, device=target.device)
    with target.active(), target.no_waiting():
        x, info = ttcg.solve_ex(A, b)
    assert info.converged and relative_error(A @ x, b) < 1e-9


@pytest.mark.parametrize(
    "waits",
    [
        lambda A, b: ttcg.solve(A, b),
        lambda A, b: ttcg.solve_ex(as_matrix_free(A), b),
        lambda A, b: ttcg.solve_ex(A, b)[0].tolist(),
        lambda A, b: b[ttcg.solve_ex(A, b)[0] > 0],
    ],
)
def test_a_wait_is_noticed(target, waits):
    A, b = spd(3).to(target.device), torch.ones(3).double().to(target.device)
    with target.active(), pytest.raises(RuntimeError, match="synchronizing"), target.no_waiting():
        waits(A, b)


@pytest.mark.parametrize("method", METHODS)
def test_the_grid_waits_every_eighth_iteration(method, monkeypatch):
    monkeypatch.setattr(cuda, "suits_blocks", lambda *_: False)
    with emulating() as controls:
        A, b = spd(64, condition=1e3), torch.randn(64).double()
        _, info = ttcg.solve_ex(A, b, method=method, xtol=math.inf)  # a survey's are not counted
    assert info.iterations >= 60 and controls.waits <= 10 + info.iterations // 8


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_threads_changes_no_bit(path, method):
    A, b, answers = as_csr(banded(600), keep_zeros=False), torch.randn(600).double(), []
    for seed in range(2):
        with emulating(seed):
            answers.append(ttcg.solve(A, b, method=method, preconditioner="jacobi"))
    assert torch.equal(*answers)


@each_stored_kind
def test_a_graph_captures_a_solve_of_any_size(target, path, kind):
    dense = banded(12).to(target.device)
    A, b = KINDS[kind](dense), torch.zeros(12).to(dense)
    replay = target.capture(lambda: ttcg.taylor_solve_ex([A, A], b, 1)[0].coeffs)
    for _ in range(2):
        expected = torch.linalg.solve(dense, b.normal_())
        assert relative_error(replay(), torch.stack([expected, -expected])) < 1e-9


@each_stored_kind
def test_a_graph_captures_a_backward_pass_and_turns_failure_into_nan(target, kind):
    A = KINDS[kind](banded(12, batch=(2,)).to(target.device))
    values, b = values_of(A).requires_grad_(), torch.randn(2, 12).to(values_of(A))

    def step():
        x = ttcg.solve(with_values(A, values), b)
        return x.detach(), torch.autograd.grad(x.square().sum(), values)[0]

    replay, expected = target.capture(step), step()
    torch.testing.assert_close(replay(), expected)
    values.detach()[1].neg_()
    x, gradient = replay()
    assert x[1].isnan().all() and gradient[1].isnan().all()
    torch.testing.assert_close(x[0], expected[0][0])


def test_multigrids_cycle_does_not_wait(target):
    A = as_csr(laplacian(20, 20).to(target.device), keep_zeros=False)
    M, r = ttcg.precondition.amg(A), torch.ones(400, 1).to(A.values)
    with target.active():
        expected = M(r)
        with target.no_waiting():
            result = M(r)
    assert torch.equal(result, expected)


def test_series_arithmetic_does_not_wait(target):
    X = ttcg.Taylor(torch.ones(4, 1, device=target.device))  # 1 / (1 - t)
    with target.active(), target.no_waiting():
        derivatives = (X * X).derivatives()
    assert derivatives.flatten().tolist() == [1, 2 * 1, 3 * 2, 4 * 6]


@pytest.mark.parametrize("preconditioner", [torch.clone, "amg"])
def test_a_graph_cannot_capture_python(target, preconditioner):
    A, b = spd(3).to(target.device), torch.ones(3).double().to(target.device)
    with pytest.raises(RuntimeError, match="cannot capture a solve that calls Python"):
        target.capture(functools.partial(ttcg.solve_ex, A, b, preconditioner=preconditioner))()


def test_compile_keeps_ops_that_wait_out_of_its_graphs():
    ops = torch.ops.torch_ttcg
    for op in (ops.solve, ops.csr_product, ops.csr_outer):
        assert torch.Tag.cudagraph_unsafe in op.default.tags
    assert torch.Tag.cudagraph_unsafe not in ops.series_product.default.tags


@needs_gpu
@pytest.mark.parametrize("index", range(torch.cuda.device_count()))
def test_work_goes_to_the_current_stream_of_the_tensors_gpu(path, index):
    """The emulator checks this at every call. Here, another stream would not wait for b."""
    device, current = torch.device("cuda", index), torch.cuda.current_device()
    A, right = banded(40).to(device), torch.randn(40).double().to(device)
    b, delay = torch.zeros_like(right), torch.zeros(4096, 4096, device=device)
    ttcg.solve(A, right)  # loading the kernels waits for all streams
    torch.cuda.synchronize(device)
    with torch.cuda.stream(torch.cuda.Stream(device)), torch.cuda.device(current):
        torch.linalg.matrix_power(delay, 2**10)
        x, _ = ttcg.solve_ex(A, b.copy_(right))
        assert torch.cuda.current_device() == current
    torch.cuda.synchronize(device)
    assert relative_error(A @ x, right) < 1e-9
