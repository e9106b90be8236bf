"""The solve as an autograd Function. It differentiates the equation, never the iterations.

With * the truncated convolution, A * x = b gives the tangent

    A * dx = db - dA * x,

another Taylor solve. As a matrix on the stacked coefficients, "A *" is block lower triangular with
constant diagonals, so its adjoint is the same thing with A_l^H, on the reversed order axis. With y
the solution of that for the cotangent of x,

    grad b_k = y_k,    grad A_l = -sum over k >= l of y_k x_(k-l)^H.

Both rules call the solve again, so they nest to any depth. Only the inputs and x are saved.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_ttcg import _replay
from torch_ttcg._callback import Watch
from torch_ttcg._distributed import iteration as sharded
from torch_ttcg._engine import solve as engine
from torch_ttcg._engine.options import Options, Snapshot
from torch_ttcg._folding import mapped_first, orders_to_columns
from torch_ttcg._function import (
    Function,
    VmapInfo,
    below_autograd,
    save,
    tangent_rule,
)
from torch_ttcg._operators import probes
from torch_ttcg._operators.base import Coefficient, convolve, pad_orders
from torch_ttcg._precision import full_precision

_T = TypeVar("_T")
Series = Sequence[Coefficient | None]
Outputs = tuple[Tensor, Tensor, Tensor, Tensor]  # x, report, residual and choice: see the engine


@dataclasses.dataclass
class Settings:
    """All of a solve but its tensors."""

    options: Options
    preconditioner: Coefficient | None = None  # a callable one
    callback: Callable[..., Any] | None = None
    kept: dict[str, Any] = dataclasses.field(default_factory=dict)
    fingerprints: list[Tensor | None] | None = None  # of A, if a derivative's solve may follow
    # What several ranks know this solve by, and the one that it is a derivative of.
    moment: int | None = None
    origin: int | None = None

    def for_derivative(self, stage: str) -> "Settings":
        options = self.options._replace(atol=0.0, check=True, largest=None, stage=stage)
        return dataclasses.replace(self, options=options, callback=None, origin=self.moment)


def solve_series(
    A: Series, b: Tensor, x0: Tensor | None, snapshot: Snapshot, settings: Settings
) -> Outputs:
    """Solve for ``b`` of shape ``(terms, *batch, n, k)``, whose batch shape is the result's."""
    tensors = _tensors(A)
    if not Solve.is_needed((b, *tensors)):
        return _run(A, b, x0, snapshot, settings)
    if settings.fingerprints is None:
        settings.fingerprints = []
    layout = _Layout(A, len(snapshot.built), settings)
    return Solve.call(layout, b, x0, snapshot.diagonal, *snapshot.built, *tensors)


def _tensors(A: Series) -> list[Tensor]:
    return [tensor for matrix in A if matrix is not None for tensor in matrix.tensors]


def calls_python(A: Series, settings: Settings) -> bool:
    if settings.callback is not None or settings.preconditioner is not None:
        return True
    return any(matrix is not None and (matrix.values is None or matrix.is_sharded) for matrix in A)


def _run(
    A: Series, b: Tensor, x0: Tensor | None, snapshot: Snapshot, settings: Settings
) -> Outputs:
    token = engine.KEPT.set(settings.kept)
    try:
        if calls_python(A, settings):
            return _run_with_python(A, b, x0, snapshot, settings)
        terms = [None if matrix is None else matrix.term() for matrix in A]
        with below_autograd():
            return engine.call_op(terms, b, x0, snapshot, settings.options)
    finally:
        engine.KEPT.reset(token)


def _run_with_python(
    A: Series, b: Tensor, x0: Tensor | None, snapshot: Snapshot, settings: Settings
) -> Any:
    options, callback = settings.options, settings.callback
    if _replay.is_recording():
        again = functools.partial(Solve.call, _Layout(A, len(snapshot.built), settings))
        return _replay.record(again, [b, x0, snapshot.diagonal, *snapshot.built, *_tensors(A)])
    b = b.clone() if b._is_zerotensor() else b.detach()  # a cotangent may have no memory
    if b.untyped_storage().device.type == "meta":  # a fake tensor too
        return engine.empty_result(b, options.order)
    watch = Watch(callback, A, b, options.vector, options.method == "ttcg") if callback else None
    apply = settings.preconditioner.apply if settings.preconditioner else None
    with torch.no_grad(), full_precision(b.device):
        if A[0] is not None and A[0].is_sharded:
            settings.moment = sharded.moment(A[0])
            return sharded.solve(A, b, x0, snapshot, options, apply, watch, settings.origin)
        if settings.fingerprints is not None and b.numel():
            _check_unchanged(A, b, settings.fingerprints, options.stage)
        terms = [None if matrix is None else matrix.checked_term(b) for matrix in A]
        return engine.solve(terms, b, x0, snapshot, options, apply, watch)[:4]


def _check_unchanged(A: Series, like: Tensor, earlier: list[Tensor | None], stage: str) -> None:
    """A derivative calls a matvec again, and autograd misses a change in what it has captured."""
    current = [None if matrix is None else matrix.fingerprint(like) for matrix in A]
    if stage == "solve":
        earlier[:] = current
    else:
        for before, now in zip(earlier, current, strict=False):
            probes.refuse_change(before, now)


class _Layout:
    """Which of the Function's arguments belong to what. It holds no tensor."""

    def __init__(self, A: Series, built: int, settings: Settings) -> None:
        self.forms = [None if matrix is None else matrix.with_tensors(()) for matrix in A]
        self.counts = [0 if matrix is None else len(matrix.tensors) for matrix in A]
        self.built, self.settings = built, settings

    def per_matrix(self, arguments: Sequence[_T]) -> Iterator[Sequence[_T]]:
        """Split what follows b and x0, or anything that runs parallel to it."""
        start = 1 + self.built
        for count in self.counts:
            yield arguments[start : start + count]
            start += count

    def differentiating(self, A: Series, needs: Sequence[bool]) -> list[Coefficient | None]:
        pairs = zip(A, self.per_matrix(needs), strict=True)
        return [matrix and matrix.differentiating(needed) for matrix, needed in pairs]

    def unpack(self, arguments: Sequence[Any]) -> tuple[list[Coefficient | None], Snapshot]:
        pairs = zip(self.forms, self.per_matrix(arguments), strict=True)
        A = [None if form is None else form.with_tensors(tensors) for form, tensors in pairs]
        return A, Snapshot(arguments[0], arguments[1 : 1 + self.built])


class Solve(Function):
    is_one_op = True

    @staticmethod
    def forward(layout: _Layout, b: Tensor, x0: Tensor | None, *rest: Any) -> Outputs:
        A, snapshot = layout.unpack(rest)
        x, report, residual, choice = _run(A, b, x0, snapshot, layout.settings)
        # torch forbids writing to a view that is made here; but a traced graph would stay detached.
        return x if _replay.is_recording() else x.detach(), report, residual, choice

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        ctx.layout, b, _, *rest = inputs
        ctx.rhs_terms = b.shape[0]
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, output[0], *rest)

    @staticmethod
    @tangent_rule
    def jvp(ctx: Any, saved: list[Any], *tangents: Any) -> tuple[Tensor | None, ...]:
        layout, (x, *rest), db = ctx.layout, saved, tangents[1]
        (A, snapshot), order = layout.unpack(rest), x.shape[0] - 1
        products = [
            functools.partial(matrix.tangent, moves)
            if matrix is not None and any(move is not None for move in moves)
            else None
            for matrix, moves in zip(A, layout.per_matrix(tangents[3:]), strict=True)
        ]
        with full_precision(x.device):
            change = convolve(products, x, order)
        if change is not None:
            db = -change if db is None else pad_orders(db, 0, order + 1 - db.shape[0]) - change
        if db is None:
            return torch.zeros_like(x), None, None, None
        A = layout.differentiating(A, [tangent is not None for tangent in tangents[3:]])
        settings = layout.settings.for_derivative("tangent")
        return solve_series(A, db, None, snapshot, settings)[0], None, None, None

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        layout, (x, *rest), needs = ctx.layout, ctx.saved_tensors, ctx.needs_input_grad
        if grad is None:
            return (None,) * len(needs)
        (A, snapshot), terms = layout.unpack(rest), x.shape[0]
        adjoint = [matrix and matrix.adjoined() for matrix in layout.differentiating(A, needs[3:])]
        settings = layout.settings.for_derivative("adjoint")
        y = _reverse(solve_series(adjoint, _reverse(grad), None, snapshot, settings)[0])

        grads = [None, _orders(y, 0, ctx.rhs_terms) if needs[1] else None]
        grads += [None] * (2 + layout.built)
        for shift, (matrix, needed) in enumerate(zip(A, layout.per_matrix(needs[3:]), strict=True)):
            if matrix is None or not any(needed):
                grads += [None] * len(needed)
                continue
            left, right = -_orders(y, shift, terms), _orders(x, 0, terms - shift)
            with full_precision(x.device):
                grads += matrix.gradients(needed, orders_to_columns(left), orders_to_columns(right))
        return tuple(grads)

    @staticmethod
    def vmap(
        info: VmapInfo, dims: tuple[Any, ...], *inputs: Any
    ) -> tuple[Outputs, tuple[Any, ...]]:
        """The mapped axis becomes a batch axis, which is folded to columns if A lacks it."""
        (layout, b, x0, *rest), size = inputs, info.batch_size
        b = _batch_series(b, dims[1], size)
        x0 = None if x0 is None else _batch_series(x0, dims[2], size)
        (A, snapshot), rank = layout.unpack(rest), b.ndim - 4
        A = [
            matrix.mapped(own, size, rank) if matrix and any(d is not None for d in own) else matrix
            for matrix, own in zip(A, layout.per_matrix(dims[3:]), strict=True)
        ]
        if dims[3] is not None:
            snapshot = Snapshot(mapped_first(rest[0], dims[3], rank + 1), snapshot.built)
        if any(dim is not None for dim in dims[4 : 4 + layout.built]):
            raise ValueError("vmap cannot map over a built preconditioner: ask for it by name")
        return solve_series(A, b, x0, snapshot, layout.settings), (1, 1, 1, None)


def _batch_series(series: Tensor, dim: int | None, size: int) -> Tensor:
    if dim is None:
        return series.unsqueeze(1).expand(series.shape[0], size, *series.shape[1:])
    return series.movedim(dim, 1)


def _reverse(series: Tensor) -> Tensor:
    return series if series.shape[0] == 1 else series.flip(0)


def _orders(series: Tensor, start: int, end: int) -> Tensor:
    # A slice of everything is an alias, for which torch's older vmap has no rule.
    return series if end - start == series.shape[0] else series[start:end]
