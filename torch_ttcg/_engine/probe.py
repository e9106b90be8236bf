"""A few iterations of plain CG, which show how many a solve would take."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ttcg._ops.iterate import Outcome, Prepared, Stored, Systems, iterate
from torch_ttcg._status import Status


class Probe(NamedTuple):
    condition: float  # of the preconditioned A0, from below
    start: Outcome | None = None  # if the iterations were the solve's own


def on_systems(systems: Systems, preconditioner: Prepared, length: int) -> Probe:
    """Begins a solve of order 0."""
    outcome = _run(systems, preconditioner, length)
    return Probe(_condition(outcome), outcome._replace(trace=None))


def on_sample(systems: Systems, preconditioner: Prepared, length: int, rtol: float) -> Probe:
    """Solves with the batch's first matrix, for positive noise.

    That has some of every eigenvector, and much of the smooth ones, which are the last to show.
    """
    first, b = systems.terms[0], systems.b
    assert isinstance(first, Stored)
    matrix = first._replace(values=first.values[(0,) * len(first.batch)])
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.rand(1, 1, b.shape[-1], generator=generator, dtype=torch.float32, device="cpu")
    sample = Systems([matrix], noise.to(b.dtype), None, 0, rtol, 0.0, length)
    return Probe(_condition(_run(sample, preconditioner, length)))


def _run(systems: Systems, preconditioner: Prepared, length: int) -> Outcome:
    short = systems._replace(maxiter=length, trace_length=length)
    return iterate(short, "sequential", preconditioner)


def _condition(outcome: Outcome) -> float:
    """From the longest run. It is 1 for a matrix that is wrong, which nothing stronger mends."""
    assert outcome.trace is not None and outcome.worst is not None
    runs = outcome.trace.reshape(-1, *outcome.trace.shape[-2:])
    length, longest = (runs[..., 0] > 0).sum(1).max(0)
    if outcome.worst > Status.MAXITER or not length:
        return 1.0
    least, greatest = _extreme_ritz_values(*runs[longest, :length].unbind(1))
    return greatest / least if least > 0 else math.inf


def _extreme_ritz_values(alpha: Tensor, beta: Tensor) -> list[float]:
    """Those of the Lanczos matrix that CG's coefficients define."""
    factor = torch.diag(alpha.rsqrt()) + torch.diag((beta[1:] / alpha[:-1]).sqrt(), -1)
    spectrum = torch.linalg.eigvalsh((factor @ factor.T).nan_to_num(0.0, 0.0, 0.0))
    return [float(spectrum[0]), float(spectrum[-1])]
