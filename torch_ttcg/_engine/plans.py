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
_MOST_TO_STORE = 2048  # unknowns, for multigrid's directions to be cheap to store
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
        return _for_sparse(systems, matrix, plain, options.method) if free and possible else None
    if entries * _solves(systems) < _LEAST_WORK:
        return None
    if free and matrix.col is None and n * systems.b.dtype.to_real().itemsize >= _LEAST_FOR_LOWRANK:
        if costs.sample_rows(matrix, n).entries * 32 < entries:
            if plan := _for_sparse(systems, matrix, plain, options.method):
                return plan
        elif approximation := nystrom.from_rows(matrix.values.detach(), None, must_pay=True):
            return Plan(Choice(method, Ready(lowrank.invert(approximation)[0])))
    return _for_dense(systems, plain) if options.method == "auto" else None


def is_filled(matrix: Stored, n: int) -> bool:
    """Whether a product costs about as much as a pass over n stored directions."""
    return matrix.col is None or matrix.col.shape[0] * 8 >= n * n


def _for_sparse(systems: Systems, matrix: Stored, plain: Prepared, asked: str) -> Plan | None:
    """Jacobi, or multigrid if Jacobi would take longer than its set-up and its cycles."""
    if not aggregation.is_installed():
        return None
    n, jacobi, multigrid = systems.b.shape[-1], Choice(asked), Choice(asked, "amg")
    if asked == "auto":
        jacobi = Choice("sequential")
        multigrid = Choice("recycle" if n <= _MOST_TO_STORE else "sequential", "amg")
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
    root = even / (0.75 * costs.digits(systems))
    own = _solves(systems) <= _FEW and not systems.order and not systems.observer
    length = max(8, math.ceil((2.0 if own else 1.3) * root))
    if rows.condition <= root**2 or length >= min(systems.maxiter, n):
        return Plan(jacobi, None, 3 * even, multigrid)
    if own:
        begun = probe.on_systems(systems, plain, length)
        start: Outcome | None = begun._replace(trace=None)
        root = min(root, length / 2.2)  # the most that so few steps show, for a rough b in 3D
    else:
        begun, start = probe.on_sample(systems, plain, length), None
    if probe.shows_condition_above(begun, root**2):
        return Plan(multigrid, start)
    return Plan(jacobi, start, 3 * even, multigrid)


def _for_dense(systems: Systems, plain: Prepared) -> Plan:
    """One CG run for each solve, or stored directions if those runs would add up to several n."""
    (columns, n), even = systems.b.shape[-2:], costs.recycle(systems)
    root = min(n, even) / (1.2 * costs.digits(systems))
    length = max(12, min(math.ceil(1.5 * root), 12 * columns * (systems.order + 1), 200))
    begun = probe.on_sample(systems, plain, length)
    # Without outlying eigenvalues, which stored directions remove, the estimate grows more slowly.
    if probe.shows_condition_above(begun, min(root, 2 * length) ** 2):
        return Plan(Choice("recycle"))
    return Plan(Choice("sequential"), None, 2 * even, Choice("recycle"))


def _solves(systems: Systems) -> int:
    return math.prod(systems.b.shape[1:-1]) * (systems.order + 1)
