"""Decides which solves first look for small eigenvalues: see csrc/core/driver/survey.h.

A factor needs one more substitution for that. Jacobi needs a run on noise, and gets it only as the
choice of "auto". Multigrid and low rank invert the small eigenvalues, which then show in M r.
"""

import dataclasses
import math
from typing import Any

import torch

from torch_ttcg._auto import costs
from torch_ttcg._auto.plans import Attempt
from torch_ttcg._ops import cuda
from torch_ttcg._ops.iterate import Systems, iterate
from torch_ttcg._options import Options
from torch_ttcg._set_up import SetUp
from torch_ttcg._status import Status

_LEAST_APART = 2**13  # entries of b, from which a call of its own beats a survey in every column


def arrange(attempt: Attempt, prepared: Any, set_up: SetUp, options: Options) -> Systems:
    """The attempt's systems, with what is known of the matrices or the order to find it out."""
    systems, (method, name, in_lanes) = attempt.systems, attempt.choice
    b, is_exact = systems.b, name == "cholesky" and getattr(prepared, "is_exact", False)
    is_chosen = options.preconditioner == "auto" and name in ("jacobi", "cholesky")
    is_stored = "product" not in systems.matrices[0]
    if in_lanes or not (is_exact or (is_chosen and is_stored and costs.surveys(systems, options))):
        return systems
    systems = _copy(systems)
    systems.amplifications = set_up.amplifications.get(name)
    if systems.amplifications is not None:
        return systems
    count = math.prod(b.shape[1:-2])
    systems.amplifications = torch.empty(count, dtype=torch.float64, device=b.device)
    systems.survey_depth = costs.survey_depth(systems)
    is_apart = b.shape[-2] > 1 and b.numel() >= _LEAST_APART and method != "recycle"
    if is_apart and (is_exact or name == "jacobi") and not cuda.serves(b):
        nothing = b.new_zeros((1, *b.shape[1:-2], 1, b.shape[-1]))
        alone = dataclasses.replace(systems, b=nothing, x0=None, order=0, observer=None, store=None)
        if iterate(alone, "sequential", prepared).worst == Status.CONVERGED:
            systems.survey_depth = 0.0
            if options.stage == "solve":
                set_up.amplifications[name] = systems.amplifications
    return systems


def keep(attempt: Attempt, surveyed: Systems, set_up: SetUp, options: Options) -> None:
    """For later solves. Only a forward one may, so that a backward pass repeats bit for bit."""
    name, worst = attempt.choice.preconditioner, attempt.outcome.worst
    if options.stage != "solve" or surveyed.amplifications is None or not surveyed.b.numel():
        return
    # What a shifted factor has found is in the run's own spectrum, which no later solve gets.
    is_whole = name == "jacobi" or set_up.preconditioners[name]._prepare(surveyed.b).is_exact
    if is_whole and (worst or 0) < Status.MAXITER and not cuda.capturing(surveyed.b):
        set_up.amplifications[name] = surveyed.amplifications


def _copy(systems: Systems) -> Systems:
    """At a fraction of the cost of ``dataclasses.replace``."""
    other = object.__new__(Systems)
    vars(other).update(vars(systems))
    return other
