"""What goes wrong on one rank raises on all, and leaves them in step for the next call."""

import contextlib
import itertools
import signal
import warnings
from unittest import mock

import pytest
import torch
from torch.autograd import forward_ad

import torch_ttcg as ttcg
from tests.distributed.helpers import N, Share, on_every_rank, problem
from tests.systems import each_method
from tests.transforms.helpers import assert_close
from torch_ttcg._operators.csr import CsrCoefficient
from torch_ttcg._ops.hooks import Hooks
from torch_ttcg.distributed import RowSharded

CULPRIT = 2


@contextlib.contextmanager
def all_raise(share, kind, message):
    with pytest.raises(kind, match=message) as caught:
        yield caught
    b = share(torch.ones(N, 1))
    assert ttcg.solve(share.matrix(2 * torch.eye(N)), b).equal(b / 2)


BAD_ARRAYS = {
    "offset": (lambda r, c, v: (r + 1, c, v), ValueError, "crow must rise from 0"),
    "falling": (lambda r, c, v: (r[[0, 2, 1, 3, 4]], c, v), ValueError, "crow must rise"),
    "too large": (lambda r, c, v: (r, c + 1, v), ValueError, "less than 12"),
    "negative": (lambda r, c, v: (r, -c, v), ValueError, "at least 0"),
    "short": (lambda r, c, v: (r, c, v[1:]), ValueError, "values must have shape"),
    "list": (lambda r, c, v: (r.tolist(), c, v), TypeError, "must be tensors"),
}


@pytest.mark.parametrize("name", BAD_ARRAYS)
@on_every_rank
def test_bad_arrays(group, name):
    share, (spoil, kind, message) = Share(group), BAD_ARRAYS[name]
    arrays = share.arrays(problem()[0])
    with all_raise(share, kind, message) as caught:
        RowSharded(*(spoil(*arrays) if share.rank == CULPRIT else arrays), group)
    assert str(caught.value).startswith("rank 2 raised") == (share.rank != CULPRIT)


def set_to(**changes):
    return lambda given: given | changes


def changed(name, change):
    return lambda given: given | {name: change(given[name])}


BAD_CALLS = {
    "rows": (changed("b", lambda b: b[1:]), ValueError, "b must have shape"),
    "dtype": (changed("b", torch.Tensor.float), TypeError, "one dtype"),
    "no b": (set_to(b=None), TypeError, "b must be"),
    "x0": (set_to(x0=torch.ones(7).double()), ValueError, "x0 must have"),
    "method": (set_to(method="lu"), ValueError, "method must be"),
    "order": (set_to(order=-1), ValueError, "order must be"),
    "local term": (changed("A", lambda A: [*A, torch.eye(4)]), TypeError, "all must be"),
    "foreign preconditioner": (
        set_to(preconditioner=ttcg.precondition.jacobi(torch.eye(N))),
        ValueError,
        "diagonal must have shape",
    ),
    "other columns": (changed("b", lambda b: b[:, :1]), ValueError, "disagree on.*columns"),
    "no columns": (changed("b", lambda b: b[:, :0]), ValueError, "disagree on.*columns"),
    "other terms": (changed("A", lambda A: 2 * A), ValueError, "disagree on.*A's coefficients"),
    "other order": (set_to(order=2), ValueError, "disagree on order.* 1, and rank 2 has 2"),
    "other rtol": (set_to(rtol=1e-3), ValueError, "disagree on rtol"),
    "other method": (set_to(method="ttcg"), ValueError, "disagree on method"),
    "other preconditioner": (set_to(preconditioner=None), ValueError, "disagree on precond"),
    "lone callback": (set_to(callback=print), ValueError, "disagree on having a callback"),
    "lone gradient": (
        changed("b", torch.Tensor.requires_grad_),
        ValueError,
        "disagree on requires_grad",
    ),
    "lone tangent": (
        changed("b", lambda b: forward_ad.make_dual(b, b)),
        ValueError,
        "disagree on tangents",
    ),
    "nan": (changed("b", lambda b: b * torch.nan), ttcg.ConvergenceError, "finite"),
}


@pytest.mark.parametrize("name", BAD_CALLS)
@on_every_rank
def test_bad_calls(group, name):
    share, (A0, _, b), (spoil, kind, message) = Share(group), problem(), BAD_CALLS[name]
    given = {"A": [share.matrix(A0)], "b": share(b[0]), "order": 1}
    with all_raise(share, kind, message), forward_ad.dual_level():
        ttcg.taylor_solve(**(spoil(given) if share.rank == CULPRIT else given))


@on_every_rank
def test_bad_products_and_values(group):
    share, (A0, _, b) = Share(group), problem()
    A, x, guilty = share.matrix(A0), share(b[0]), share.rank == CULPRIT
    with all_raise(share, ValueError, "cannot multiply"):
        A @ (b[0] if guilty else x)
    with all_raise(share, TypeError, "x must be a tensor"):
        A @ (1 if guilty else x)
    with all_raise(share, ValueError, "disagree on columns"):
        A @ (x[:, 0] if guilty else x)
    with all_raise(share, ValueError, "values must have shape"):
        A.with_values(A.values[guilty:])
    with all_raise(share, ValueError, "disagree on step"):
        A @ x if guilty else ttcg.solve(A, x)


@on_every_rank
def test_what_cannot_take_shards_says_so(group):
    share, (A0, _, b) = Share(group), problem()
    A, x = share.matrix(A0), share(b[0])
    for call in (lambda: ttcg.logdet(A), lambda: ttcg.lstsq(A, x)):
        with all_raise(share, TypeError, "cannot be a RowSharded"):
            call()
    with all_raise(share, NotImplementedError, "cannot be exported or traced"):
        torch.func.linearize(lambda x: ttcg.solve(A, x), x)


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        RowSharded(torch.tensor([0, 1]), torch.tensor([0]), torch.ones(1))


@each_method
@on_every_rank
def test_systems_that_fail(group, method):
    share, (A0, _, b) = Share(group), problem()
    with all_raise(share, ttcg.ConvergenceError, "maxiter=2") as caught:
        ttcg.solve(share.matrix(A0), share(b[0]), maxiter=2, method=method)
    assert caught.value.info.iterations.tolist() == [2, 2]

    bad = A0.clone()
    bad[-1, -1] *= -1
    with all_raise(share, ttcg.ConvergenceError, "positive definite"):
        ttcg.solve(share.matrix(bad), share(b[0]), method=method)
    given = b[0].clone().requires_grad_()
    x, info = ttcg.solve_ex(share.matrix(torch.stack([A0, bad])), share(given)[None], method=method)
    assert info.converged.tolist() == [[True, True], [False, False]]
    assert_close(x[0], share(torch.linalg.solve(A0, b[0])))
    x[0].sum().backward(retain_graph=True)
    assert_close(share.total(given.grad), torch.linalg.solve(A0, torch.ones_like(given)))
    with all_raise(share, ttcg.ConvergenceError, "adjoint solve"):
        (x[1] * (share.rank == CULPRIT)).sum().backward()


@on_every_rank
def test_asymmetry_between_like_rows_of_two_ranks_is_named(group):
    """Only probes that differ from rank to rank can see it."""
    share, A = Share(group, (3, 3, 0)), torch.eye(6, dtype=torch.float64)
    A[:3, 3:] = torch.diag(torch.tensor([3.0, 4, 5]))
    with pytest.raises(ttcg.ConvergenceError, match="symmetric"):
        ttcg.solve(share.matrix(A), share(torch.randn(6, 1).double()))


@on_every_rank
def test_half_precision_that_overflows_on_one_rank(group):
    share = Share(group)
    A, b = share.matrix(torch.eye(N).half() / 100), torch.ones(N, 2).half()
    b[-1, 1] = 1e4
    x, info = ttcg.solve_ex(A, share(b))
    assert info.converged.tolist() == [True, False]
    torch.testing.assert_close(x[:, 0], 100 * share(b)[:, 0])


class Trouble(Exception):
    pass


def on_third_call(share, action, otherwise):
    calls = itertools.count(1)

    def function(*args):
        if next(calls) == 3 and share.rank == CULPRIT:
            action()
        return otherwise(*args)

    return function


@pytest.mark.parametrize(
    "place", ["preconditioner", "talking preconditioner", "callback", "product"]
)
@each_method
@on_every_rank
def test_an_exception_in_the_iteration(group, place, method):
    share, (A0, _, b) = Share(group), problem()
    A, error = share.matrix(A0), Trouble("out of luck")
    usual = {
        "preconditioner": torch.clone,
        "talking preconditioner": lambda r: r - (A @ r) / 20,
        "callback": lambda state: None,
        "product": CsrCoefficient.apply,
    }
    function = on_third_call(share, mock.Mock(side_effect=error), usual[place])
    options = {} if place == "product" else {place.split()[-1]: function}
    product = function if place == "product" else CsrCoefficient.apply
    with (
        all_raise(share, Exception, "out of luck") as caught,
        mock.patch.object(CsrCoefficient, "apply", product),
    ):
        ttcg.taylor_solve([A, A], share(b[0]), 1, method=method, **options)
    if share.rank == CULPRIT:
        assert caught.value is error
    else:
        assert repr(caught.value) == "RuntimeError('rank 2 raised Trouble: out of luck')"


@on_every_rank
def test_ctrl_c_on_one_rank(group):
    share, (A0, _, b) = Share(group), problem()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    interrupted = on_third_call(share, lambda: signal.raise_signal(signal.SIGINT), Hooks.reduce)
    with all_raise(share, KeyboardInterrupt, None), mock.patch.object(Hooks, "reduce", interrupted):
        ttcg.solve(share.matrix(A0), share(b[0]))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@on_every_rank
def test_a_workspace_that_does_not_fit_on_one_rank(group):
    share, (A0, _, b) = Share(group), problem()
    allocate = mock.Mock(side_effect=MemoryError) if share.rank == CULPRIT else Hooks.allocate
    with all_raise(share, MemoryError, None), mock.patch.object(Hooks, "allocate", allocate):
        ttcg.solve(share.matrix(A0), share(b[0]))


@on_every_rank
def test_a_warning_that_is_an_error_on_one_rank(group):
    share, (A0, _, b) = Share(group), problem()
    with all_raise(share, Exception, "maxiter=1"), warnings.catch_warnings():
        warnings.simplefilter("error" if share.rank == CULPRIT else "ignore")
        ttcg.solve(share.matrix(A0), share(b[0]), maxiter=1, on_maxiter="warn")


@on_every_rank
def test_a_residual_that_only_one_callback_reads(group):
    share, (A0, _, b) = Share(group), problem()

    def callback(state):
        return share.rank == CULPRIT and state.residual is None

    with all_raise(share, ValueError, "disagree on step"):
        ttcg.solve(share.matrix(A0), share(b[0]), callback=callback)


@on_every_rank
def test_a_rank_that_skips_backward(group):
    share, (A0, _, b) = Share(group), problem()
    A = share.matrix(A0)
    x = ttcg.solve(A, share(b[0]).requires_grad_())
    with all_raise(share, ValueError, "disagree on step"):
        ttcg.solve(A, x) if share.rank == CULPRIT else x.sum().backward()


@pytest.mark.parametrize("call", [ttcg.solve, RowSharded.matmul], ids=["solve", "product"])
@on_every_rank
def test_losses_that_use_different_calls(group, call):
    share, (A0, _, b) = Share(group), problem()
    A = share.matrix(A0)
    first, second = (call(A, share(column).requires_grad_()) for column in b)
    with all_raise(share, ValueError, "differentiating different"):
        (first if share.rank == CULPRIT else second).sum().backward()


@on_every_rank
def test_a_preconditioner_that_one_rank_cannot_build(group):
    share = Share(group)
    A = share.matrix(problem()[0])
    with all_raise(share, ValueError, "block_size must divide n = 4"):
        ttcg.precondition.amg(A, block_size=8)
