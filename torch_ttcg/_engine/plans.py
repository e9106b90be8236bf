"""What ``"auto"`` means for a stored matrix on the CPU, where there is enough work to choose."""

import math
from typing import NamedTuple

from torch_ttcg._engine import costs, probe
from torch_ttcg._engine.options import Options
from torch_ttcg._engine.precondition import aggregation, lowrank, nystrom
from torch_ttcg._engine.precondition.prepare import Ready
from torch_ttcg._ops.iterate import Outcome, Prepared, Stored, Systems

_LEAST_WORK = 2**18  # multiplications in one iteration of all solves, to repay a probe
_LEAST_TO_SAMPLE = 2**14  # the same, to repay a look at some rows
_LEAST_TIME = 5e6  # nanoseconds of multigrid, to repay a probe
_LEAST_FOR_MULTIGRID = 128  # unknowns; it has a single level below that
_MOST_FOR_MULTIGRID = 2**28  # entries, so that every level fits 32-bit indices
_LEAST_FOR_LOWRANK = 11_200  # real bytes in a row; below that, stored directions do as well
_FEW = 4  # systems that a probe runs on, all of them, so that its iterations are not lost


class Choice(NamedTuple):
    method: str
    built: Ready | str | None = None  # or the name of one to build; None for the plain one


class Plan(NamedTuple):
    first: Choice
    start: Outcome | None = None  # to go on from
    # What takes over if an order needs more iterations than this.
    patience: float = math.inf
    second: Choice | None = None


def make(systems: Systems, options: Options, plain: Prepared, method: str) -> Plan | None:
    """None stands for ``method`` with ``plain``, which is Jacobi or no preconditioner."""
    matrix, n = systems.terms[0], systems.b.shape[-1]
    assert isinstance(matrix, Stored)
    entries = n * n if matrix.col is None else matrix.col.shape[0]
    free = options.preconditioner == "auto"
    if not is_filled(matrix, n):
        possible = n >= _LEAST_FOR_MULTIGRID and n <= entries <= _MOST_FOR_MULTIGRID
        return _for_sparse(systems, matrix, plain, method) if free and possible else None
    if entries * _solves(systems) < _LEAST_WORK:
        return None
    if free and matrix.col is None and n * systems.b.dtype.to_real().itemsize >= _LEAST_FOR_LOWRANK:
        if costs.sample_rows(matrix, n).entries * 32 < entries:
            sparse = "sequential" if options.method == "auto" else method
            if plan := _for_sparse(systems, matrix, plain, sparse):
                return plan
        elif approximation := nystrom.from_rows(matrix.values.detach(), None, must_pay=True):
            return Plan(Choice(method, Ready(lowrank.invert(approximation)[0])))
    return _for_dense(systems, plain) if options.method == "auto" else None


def is_filled(matrix: Stored, n: int) -> bool:
    """Whether a product costs about as much as a pass over n stored directions."""
    return matrix.col is None or matrix.col.shape[0] * 8 >= n * n


def _for_sparse(systems: Systems, matrix: Stored, plain: Prepared, method: str) -> Plan | None:
    """Jacobi, or multigrid if Jacobi would take longer than its set-up and its cycles."""
    if not aggregation.is_installed():
        return None
    jacobi, multigrid, n = Choice(method), Choice(method, "amg"), systems.b.shape[-1]
    if matrix.col is not None and len(matrix.col) * _solves(systems) < _LEAST_TO_SAMPLE:
        rows = costs.Rows(len(matrix.col))
    else:
        rows = costs.sample_rows(matrix, n)
    even, time = costs.multigrid(systems, matrix, rows)
    if not rows.diffusive:
        # A cycle then does about what its cost in iterations does, unless rounding stalls those.
        return Plan(jacobi, None, max(3 * even, min(1.5 * n, 30 * even)), multigrid)
    if time < _LEAST_TIME and not systems.observer:
        return Plan(jacobi, None, even, multigrid)
    # On a mesh CG takes about two thirds of the iterations that the condition number allows.
    root, start = even / (0.75 * costs.digits(systems)), None
    length = max(8, math.ceil(1.8 * root))
    if rows.condition > root**2 and length < min(systems.maxiter, n):
        if _solves(systems) <= _FEW and not systems.order and not systems.observer:
            condition, start = probe.on_systems(systems, plain, length)
            root = min(root, length / 2.2)  # the most that so few steps show, for a rough b in 3D
        else:
            condition = probe.on_sample(systems, plain, length, 1e-4).condition
        if condition > root**2:
            return Plan(multigrid, start)
    return Plan(jacobi, start, 3 * even, multigrid)


def _for_dense(systems: Systems, plain: Prepared) -> Plan:
    """One CG run for each solve, or stored directions if those runs would add up to several n."""
    (columns, n), even = systems.b.shape[-2:], costs.recycle(systems)
    root = min(n, even) / (1.2 * costs.digits(systems))
    length = max(12, min(math.ceil(1.5 * root), 12 * columns * (systems.order + 1), 200))
    condition = probe.on_sample(systems, plain, length, 1e-2).condition
    # Without outlying eigenvalues, which stored directions remove, the estimate grows more slowly.
    if condition > min(root, 2 * length) ** 2:
        return Plan(Choice("recycle"))
    return Plan(Choice("sequential"), None, 2 * even, Choice("recycle"))


def _solves(systems: Systems) -> int:
    return math.prod(systems.b.shape[1:-1]) * (systems.order + 1)
