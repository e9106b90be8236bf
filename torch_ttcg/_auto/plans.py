"""Where there is enough work to choose, what to try first on a stored matrix on the CPU."""

import dataclasses
import math
from collections.abc import Generator
from typing import NamedTuple

from torch import Tensor

from torch_ttcg._auto import costs, trial
from torch_ttcg._auto.costs import Costs
from torch_ttcg._ops.iterate import Outcome, Systems
from torch_ttcg._options import Options
from torch_ttcg._preconditioners import lowrank
from torch_ttcg._set_up import History, SetUp


class Choice(NamedTuple):
    method: str
    preconditioner: str


@dataclasses.dataclass
class Attempt:
    """A call of the iteration that the policy asks for. The engine fills in the outcome."""

    systems: Systems
    choice: Choice
    outcome: Outcome = dataclasses.field(init=False)


class Plan(NamedTuple):
    first: Choice
    # What takes over, from the iterate, if an order needs more iterations than this.
    patience: float = math.inf
    second: Choice | None = None
    start: Attempt | None = None  # a trial run to go on from
    provisional: Choice | None = None  # later solves plan again if this one has given the answer


Planning = Generator[Attempt, None, Plan | None]


def make(
    systems: Systems, options: Options, values: Tensor, baseline: Choice, set_up: SetUp
) -> Planning:
    """Yields its trial runs. None stands for the baseline."""
    matrix, n, history = systems.matrices[0], systems.b.shape[-1], set_up.history
    if history.choice:
        return Plan(history.choice)
    entries = matrix.get("nnz", n * n)
    work = entries * math.prod(systems.b.shape[1:-2]) * solves(systems, history)
    free, sparse = options.preconditioner == "auto", not costs.is_filled(systems)
    if sparse and (n < Costs.least_for_multigrid or not n <= entries <= Costs.most_for_multigrid):
        return None
    if not sparse and work < Costs.least_for_dense_trial:
        return None
    large = (
        "nnz" not in matrix and n * systems.b.dtype.to_real().itemsize >= Costs.least_for_lowrank
    )
    if free and (sparse or large):
        if history.rows is None and work >= Costs.least_to_sample:
            history.rows = costs.sample_rows(matrix, n)
        rows = history.rows or costs.Rows(entries)
        if sparse or rows.entries < Costs.nearly_empty * n * n:
            return (yield from _for_sparse(systems, options.method, rows, history))
        if not history.solves and (built := lowrank.if_worthwhile(values)):
            set_up.preconditioners["lowrank"] = built
            return Plan(Choice(baseline.method, "lowrank"))
    if sparse or options.method != "auto":
        return None
    return (yield from _for_dense(systems, baseline.preconditioner, history))


def solves(systems: Systems, history: History) -> int:
    """Those that a set-up would have served by now, or is expected to serve."""
    return max(history.solves + systems.solves, history.expected_solves)


def _for_sparse(systems: Systems, method: str, rows: costs.Rows, history: History) -> Planning:
    """Jacobi, or multigrid if Jacobi would take longer than its set-up and its cycles."""
    n, jacobi, multigrid = systems.b.shape[-1], Choice(method, "jacobi"), Choice(method, "amg")
    if method == "auto":
        jacobi = Choice("sequential", "jacobi")
        multigrid = Choice("recycle" if n <= Costs.most_to_store else "sequential", "amg")
    even, time, cycle = costs.multigrid(systems, rows, solves(systems, history))
    patience = Costs.overrun * even
    if not rows.diffusive:
        # A cycle then does about what its cost in iterations does, unless rounding stalls those.
        even = patience = max(patience, min(1.5 * n, 10 * patience))
    if history.iterations > even * history.solves:
        # Jacobi's cost is known, so multigrid must do better or give way again.
        return Plan(multigrid, history.iterations / history.solves / cycle, jacobi)
    if time < Costs.least_for_sparse_trial and not systems.observer:
        return Plan(jacobi, even, multigrid, provisional=jacobi)
    root = even / (Costs.iterations_per_digit * costs.digits(systems))  # of the condition number
    few = math.prod(systems.b.shape[1:-1]) <= Costs.most_for_own_trial
    own = few and not systems.order and not systems.observer and jacobi.method == "sequential"
    length = max(8, math.ceil((2.0 if own else 1.3) * root))
    is_known = history.iterations or not rows.diffusive or rows.condition <= root**2
    if is_known or length >= min(systems.maxiter, n):
        return Plan(jacobi, patience, multigrid, provisional=jacobi)
    begin = trial.on_systems if own else trial.on_noise
    yield (run := Attempt(begin(systems, length), Choice("sequential", "jacobi")))
    start = run if own else None
    if own:
        root = min(root, length / 2.2)  # the most that so few steps show, for a rough b in 3D
    if trial.shows_condition_above(run.outcome, root**2):
        return Plan(multigrid, start=start, provisional=run.choice)
    return Plan(jacobi, patience, multigrid, start, jacobi)


def _for_dense(systems: Systems, preconditioner: str, history: History) -> Planning:
    """One CG run for each solve, or stored directions if those runs would add up to several n."""
    count, n = solves(systems, history), systems.b.shape[-1]
    plain, recycle = Choice("sequential", preconditioner), Choice("recycle", preconditioner)
    even = costs.recycle(systems, count)
    if history.iterations:
        pays = history.iterations > even * history.solves
    else:
        root = min(n, even) / (Costs.dense_iterations_per_digit * costs.digits(systems))
        length = max(12, min(math.ceil(1.5 * root), 12 * count, 200))
        yield (run := Attempt(trial.on_noise(systems, length), plain))
        # Without outlying eigenvalues, which stored directions remove, the estimate grows slowly.
        pays = trial.shows_condition_above(run.outcome, min(root, 2 * length) ** 2)
    return Plan(recycle) if pays else Plan(plain, 2 * even, recycle, provisional=plain)
