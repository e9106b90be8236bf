"""The public solves: check the arguments, run the Function, wrap the result."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_ttcg import _operands
from torch_ttcg._autograd import Settings, calls_python, solve_series
from torch_ttcg._built import Preconditioner
from torch_ttcg._checks import check_count
from torch_ttcg._compile import solve_stored
from torch_ttcg._distributed.operator import is_sharded, together
from torch_ttcg._engine.checks import check_options
from torch_ttcg._engine.options import Options, Snapshot
from torch_ttcg._folding import broadcast
from torch_ttcg._function import transformed
from torch_ttcg._operators.base import common_order
from torch_ttcg._operators.convert import listed_coefficients, order_of, own_coefficients
from torch_ttcg._operators.function import FunctionCoefficient, refuse_matvec_captures
from torch_ttcg._operators.matrix_free import check_result
from torch_ttcg._precision import full_precision
from torch_ttcg._status import Info, make_info
from torch_ttcg._taylor import Taylor

_NAMED = ("auto", "jacobi", "amg", "lowrank")
_NO_SNAPSHOT = Snapshot(None, [])


def solve(
    A: Any,
    b: Tensor | Taylor,
    *,
    x0: Tensor | Taylor | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    callback: Callable[..., Any] | None = None,
    on_maxiter: str = "raise",
) -> Any:
    """Solve A x = b for a symmetric (Hermitian) positive definite A, differentiably.

    Returns a tensor shaped as by ``torch.linalg.solve``, or a ``Taylor`` if A or b holds one. Each
    column of each batch entry meets the tolerance on its true residual, or the call raises.

    Args:
        A: a dense or sparse tensor, ``Taylor``, ``CSR`` or ``MatrixFree``: ``(*batch, n, n)``.
        b: ``(n,)``, ``(*batch, n)`` or ``(*batch, n, k)``.
        x0: where to start. It is never differentiated.
        rtol: on each order's residual; 1e-10 in double precision and 1e-5 in single.
        atol: loosens order 0, and never a derivative's solve.
        maxiter: for each order; ``max(1000, 50 n)``.
        preconditioner: ``"auto"``, ``None``, ``"jacobi"``, ``"amg"``, ``"lowrank"``, an object
            from ``ttcg.precondition``, or a function of a residual ``(*batch, n, k)``.
        method: ``"auto"``, ``"sequential"``, ``"recycle"`` or ``"ttcg"``.
        callback: gets a ``State`` after each iteration, and may return an ``Action``.
        on_maxiter: ``"raise"``, ``"warn"`` or ``"ignore"``, in every pass.

    Raises:
        ConvergenceError: a system was not solved. The message names the cause and a remedy.
    """
    keywords = (x0, rtol, atol, maxiter, preconditioner, method, callback, on_maxiter)
    return _solve(A, b, (), True, *keywords)


def solve_ex(
    A: Any,
    b: Tensor | Taylor,
    *,
    x0: Tensor | Taylor | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    callback: Callable[..., Any] | None = None,
    on_maxiter: str = "raise",
) -> tuple[Any, Info]:
    """``solve``, with an ``Info`` in place of ``ConvergenceError``: check ``info.converged``."""
    keywords = (x0, rtol, atol, maxiter, preconditioner, method, callback, on_maxiter)
    return _solve(A, b, (), False, *keywords)


def taylor_solve(
    A: Any,
    b: Any,
    order: int,
    *,
    x0: Tensor | Taylor | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    callback: Callable[..., Any] | None = None,
    on_maxiter: str = "raise",
) -> Taylor:
    """Solve A(t) x(t) = b(t) up to t^order. The keywords are ``solve``'s.

    A and b are series, or lists of coefficients in which missing ones and ``None`` are zero. A lone
    operator or tensor is a constant. Only A's constant term need be positive definite.
    """
    keywords = (x0, rtol, atol, maxiter, preconditioner, method, callback, on_maxiter)
    return _solve(A, b, (order,), True, *keywords)


def taylor_solve_ex(
    A: Any,
    b: Any,
    order: int,
    *,
    x0: Tensor | Taylor | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    callback: Callable[..., Any] | None = None,
    on_maxiter: str = "raise",
) -> tuple[Taylor, Info]:
    """``taylor_solve``, with an ``Info`` in place of ``ConvergenceError``."""
    keywords = (x0, rtol, atol, maxiter, preconditioner, method, callback, on_maxiter)
    return _solve(A, b, (order,), False, *keywords)


def _solve(A: Any, *arguments: Any) -> Any:
    return (_solve_on_all_ranks if is_sharded(A) else _solve_here)(A, *arguments)


@torch.compiler.disable
def _solve_on_all_ranks(A: Any, b: Any, *arguments: Any) -> Any:
    with together(A, b):
        return _solve_here(A, b, *arguments)


def _solve_here(
    A: Any,
    b: Any,
    given_order: tuple[Any, ...],  # empty from `solve`, which finds the order in A and b
    check: bool,
    x0: Any,
    rtol: Any,
    atol: Any,
    maxiter: Any,
    preconditioner: Any,
    method: Any,
    callback: Any,
    on_maxiter: Any,
) -> Any:
    listed = bool(given_order)
    series_order: int | None
    if listed:
        series_order = check_count("order", given_order[0])
    else:
        series_order = common_order((order_of(A), order_of(b)))
    order, series = series_order or 0, series_order is not None
    matrices: Any = (listed_coefficients if listed else own_coefficients)(A, order)
    operands = _operands.prepare(matrices, _operands.rhs_series(b, order, listed), x0, order)
    matrices, b, x0, vector, result_dtype = operands

    name, snapshot, function = _preconditioner(preconditioner, operands)
    options = Options(
        order,
        method,
        name,
        None if rtol is None else _number("rtol", rtol, float),
        _number("atol", atol, float),
        None if maxiter is None else min(_number("maxiter", maxiter, int), 2**62),
        on_maxiter,
        check,
        None if result_dtype is None else torch.finfo(result_dtype).max,
        "solve",
        vector,
        series,
    )
    check_options(options)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the state; got {type(callback).__name__}")

    settings = Settings(options, function, callback)
    run = _solve_with_python if calls_python(matrices, settings) else solve_stored
    x, report, residual, choice = run(matrices, b, x0, snapshot, settings)

    if result_dtype is not None:
        x = x.to(result_dtype)
    x = x.squeeze(-1) if vector else x
    result = Taylor(x) if series else x.squeeze(0)
    return result if check else (result, make_info(report, residual, choice, vector, series))


@torch.compiler.disable
def _solve_with_python(A: Any, b: Tensor, x0: Any, snapshot: Snapshot, settings: Settings) -> Any:
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        raise NotImplementedError(
            "a solve that calls Python (a MatrixFree, a callback, or a function as the "
            "preconditioner) cannot be exported. Use a dense or CSR matrix, or torch.compile."
        )
    if not b.is_meta and (transformed() or torch.is_grad_enabled()):
        with full_precision(b.device):
            refuse_matvec_captures(A, b)
            if isinstance(settings.preconditioner, FunctionCoefficient) and transformed():
                settings.preconditioner.refuse_captures(b, "preconditioner", derivatives=False)
    return solve_series(A, b, x0, snapshot, settings)


def check_keywords(**keywords: Any) -> None:
    """Raise what a solve would for those of its keywords that do not depend on A and b."""
    plain: dict[str, Any] = {k: v for k, v in keywords.items() if k in ("method", "on_maxiter")}
    for name, kind in (("rtol", float), ("atol", float), ("maxiter", int)):
        if keywords.get(name) is not None:
            plain[name] = _number(name, keywords[name], kind)
    check_options(Options(**plain))


def _number(name: str, value: Any, kind: type) -> Any:
    if type(value) is kind:
        return value
    if isinstance(value, bool) or not isinstance(
        value, numbers.Real if kind is float else numbers.Integral
    ):
        expected = "a number" if kind is float else "an integer"
        raise ValueError(f"{name} must be {expected}; got {value!r}")
    return kind(value)


def _preconditioner(
    given: Any, operands: _operands.Operands
) -> tuple[str, Snapshot, FunctionCoefficient | None]:
    """Its name, what it is made from, and the function if it is one."""
    first, b = operands.A[0], operands.b
    assert first is not None
    if given is None:
        return "none", _NO_SNAPSHOT, None
    if isinstance(given, str) and given in _NAMED:
        diagonal = first.diagonal() if first.values is None else None
        return given, _NO_SNAPSHOT if diagonal is None else Snapshot(_real(diagonal, b), []), None
    if isinstance(given, Preconditioner):
        diagonal = None if given._diagonal is None else _real(given._diagonal, b)
        return given._name, Snapshot(diagonal, list(given._built)), None
    if not callable(given):
        found = given if isinstance(given, str) else type(given)
        raise ValueError(
            'preconditioner must be "auto", None, "jacobi", "amg", "lowrank", a function or an '
            f"object from ttcg.precondition; got {found!r}"
        )

    def apply(residual: Tensor) -> Tensor:
        return check_result("preconditioner", given(residual), residual.shape, residual)

    batch = broadcast([matrix.shape[:-2] for matrix in operands.A if matrix is not None])
    return "callable", _NO_SNAPSHOT, FunctionCoefficient(apply, (*batch, *first.shape[-2:]))


def _real(diagonal: Tensor, b: Tensor) -> Tensor:
    double = b.dtype in (torch.float64, torch.complex128)  # torch.compile cannot trace to_real
    return torch.real(diagonal.detach()).to(torch.float64 if double else torch.float32)
