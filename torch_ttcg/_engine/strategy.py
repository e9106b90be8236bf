"""Picks the method and the preconditioner, and runs the iteration with them.

The default follows from the operator's kind and shape alone, and never waits for a device. A plan
may try something faster first, but leaves to the default whatever that fails to solve.
"""

import math
from typing import Any, NamedTuple

import torch

from torch_ttcg._engine import plans
from torch_ttcg._engine.options import Options, Snapshot
from torch_ttcg._engine.precondition import prepare
from torch_ttcg._ops import cuda
from torch_ttcg._ops.hooks import Apply
from torch_ttcg._ops.iterate import Outcome, Prepared, Stored, Systems, in_one_launch, iterate
from torch_ttcg._status import Status

_TINY = 64  # entries of b, up to which even to think about a plan would show in the time
_PRODUCTS, _COUNTS = 2, slice(1, 3)  # rows of a report; the counts are iterations and products


class Run(NamedTuple):
    """An outcome, with the names of the method and the preconditioner that gave it."""

    outcome: Outcome
    method: str
    preconditioner: str | None


def run(
    systems: Systems,
    options: Options,
    snapshot: Snapshot,
    function: Apply | None,
    kept: dict[Any, Any],
) -> Run:
    """What is put in ``kept`` is still there in the tangent and adjoint solves of the same call."""
    name, b = options.preconditioner, systems.b
    method = _default_method(systems) if options.method == "auto" else options.method
    if name in prepare.KINDS and b.numel():
        cuda.refuse_capture(b)
        key = _key(systems, name)
        if key not in kept and snapshot.built:
            kept[key] = prepare.Ready(prepare.load(name, snapshot.built))
        elif key not in kept:
            kept[key] = prepare.Ready(prepare.build(name, systems, snapshot.diagonal))
        return _iterate(systems, method, kept[key].for_systems(systems))

    plain = _plain_preconditioner(systems, name, snapshot, function)
    # A trace is read as that of one run, under a preconditioner that its reader knows.
    fixed = function or systems.trace_length or "auto" not in (name, options.method)
    if (
        not fixed
        and b.numel() > _TINY
        and isinstance(systems.terms[0], Stored)
        and not cuda.serves(b)
    ):
        if built := kept.get(_key(systems, "auto")):
            plan: plans.Plan | None = plans.Plan(built)
        else:
            plan = plans.make(systems, options, plain, method)
        if plan:
            return _Attempts(systems, options, plain, kept).follow(plan, method)
    return _iterate(systems, method, plain)


class _Attempts:
    def __init__(
        self, systems: Systems, options: Options, plain: Prepared, kept: dict[Any, Any]
    ) -> None:
        self._systems, self._plain, self._kept = systems, plain, kept
        # With a fixed budget, to reach it is no failure.
        self._failure = Status.MAXITER + (options.on_maxiter != "raise")

    def follow(self, plan: plans.Plan, default: str) -> Run:
        systems, start = self._systems, plan.start
        if start and _worst(start) < Status.MAXITER:
            return Run(start, "sequential", self._plain.name)
        if start and _worst(start) > Status.MAXITER:
            start = None
        left = systems.maxiter - (int(start.report[_COUNTS][0].max()) if start else 0)
        first = left if systems.observer or 2 * plan.patience > left else math.ceil(plan.patience)
        result = self._attempt(plan.first, start, first)
        if plan.second and first < left and _worst(result.outcome) == Status.MAXITER:
            result = self._attempt(plan.second, result.outcome, left - first)

        as_default = first == systems.maxiter and result[1:] == (default, self._plain.name)
        if as_default or _worst(result.outcome) < self._failure:
            return result
        self._kept.pop(_key(systems, "auto"), None)
        again = _iterate(systems, default, self._plain)
        return again._replace(outcome=_better_of(again.outcome, result.outcome))

    def _attempt(self, choice: plans.Choice, start: Outcome | None, maxiter: int) -> Run:
        systems = self._systems._replace(maxiter=maxiter, x0=start.x if start else self._systems.x0)
        result = _iterate(systems, choice.method, self._preconditioner(choice))
        if start:
            result.outcome.report[_COUNTS] += start.report[_COUNTS]
        return result

    def _preconditioner(self, choice: plans.Choice) -> Prepared:
        if choice.built is None:
            return self._plain
        try:
            ready = choice.built
            if isinstance(ready, str):
                ready = prepare.Ready(prepare.build(ready, self._systems, None))
            prepared = ready.for_systems(self._systems)
        except (ImportError, MemoryError):
            return self._plain
        self._kept[_key(self._systems, "auto")] = choice._replace(built=ready)
        return prepared


def _iterate(systems: Systems, method: str, preconditioner: Prepared) -> Run:
    return Run(iterate(systems, method, preconditioner), method, preconditioner.name)


def _worst(outcome: Outcome) -> int:
    assert outcome.worst is not None
    return outcome.worst


def _better_of(last: Outcome, earlier: Outcome) -> Outcome:
    """``last``, but for the systems that only ``earlier`` solved."""
    back = (last.report[0] >= Status.MAXITER) & (earlier.report[0] < Status.MAXITER)
    report = torch.where(back, earlier.report, last.report)
    report[_PRODUCTS] = last.report[_PRODUCTS] + earlier.report[_PRODUCTS]
    x = torch.where(back.unsqueeze(-1), earlier.x, last.x)
    residual = torch.where(back, earlier.residual, last.residual)
    return Outcome(x, report, residual, int(report[0].max()), None)


def _key(systems: Systems, name: str) -> tuple[Any, ...]:
    """Under ``vmap``, the solves of one call may see A0 with different batch axes."""
    first = systems.terms[0]
    assert first is not None
    return name, first.batch


def _plain_preconditioner(
    systems: Systems, name: str, snapshot: Snapshot, function: Apply | None
) -> Prepared:
    if function is not None:
        return Prepared("callable", function=function)
    if name in prepare.KINDS:
        return Prepared(name)  # there is nothing to solve
    has_diagonal = snapshot.diagonal is not None or isinstance(systems.terms[0], Stored)
    if name == "none" or (name == "auto" and not has_diagonal):
        return Prepared(None)
    if name not in ("auto", "jacobi"):
        raise ValueError(f"unknown preconditioner {name!r}")
    if not has_diagonal:
        raise ValueError('preconditioner="jacobi" needs the diagonal: give it to the MatrixFree')
    return Prepared("jacobi", snapshot.diagonal)


def _default_method(systems: Systems) -> str:
    """Stored directions pay where a product costs about as much as a pass over them."""
    first, (columns, n) = systems.terms[0], systems.b.shape[-2:]
    if not isinstance(first, Stored):
        return "recycle" if columns == 1 and n <= 2048 else "sequential"
    if cuda.serves(systems.b) and not systems.order and not in_one_launch(systems, "recycle"):
        return "sequential"  # on the grid it needs a third of the launches
    # `recycle` takes the columns in turn, and `sequential` side by side.
    in_turn = columns < 4 or (n <= 1024 and not cuda.serves(systems.b))
    return "recycle" if in_turn and plans.is_filled(first, n) else "sequential"
