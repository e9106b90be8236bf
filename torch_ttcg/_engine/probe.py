"""A few iterations of plain CG, which show how many a solve would take."""

import torch

from torch_ttcg._ops.iterate import Outcome, Prepared, Stored, Systems, iterate
from torch_ttcg._status import Status

_SAMPLE_RTOL = 1e-2


def on_systems(systems: Systems, preconditioner: Prepared, length: int) -> Outcome:
    """Begins a solve of order 0."""
    short = systems._replace(maxiter=length, trace_length=length)
    return iterate(short, "sequential", preconditioner)


def on_sample(systems: Systems, preconditioner: Prepared, length: int) -> Outcome:
    """Solves with the batch's first matrix, for positive noise.

    That has some of every eigenvector, and much of the smooth ones, which are the last to show.
    """
    first, b = systems.terms[0], systems.b
    assert isinstance(first, Stored)
    matrix = first._replace(values=first.values[(0,) * len(first.batch)])
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.rand(1, 1, b.shape[-1], generator=generator, dtype=torch.float32, device="cpu")
    sample = Systems([matrix], noise.to(b.dtype), None, 0, _SAMPLE_RTOL, 0.0, length)
    return on_systems(sample, preconditioner, length)


def shows_condition_above(probe: Outcome, limit: float) -> bool:
    """Of the preconditioned A0. False for a matrix that is wrong, which nothing stronger mends."""
    assert probe.trace is not None and probe.worst is not None
    runs = probe.trace.reshape(-1, *probe.trace.shape[-2:]).tolist()
    return probe.worst <= Status.MAXITER and any(_spread_exceeds(run, limit) for run in runs)


def _spread_exceeds(steps: list[list[float]], limit: float) -> bool:
    """Whether the Lanczos matrix that CG's alpha and beta define has so wide a spectrum.

    Gershgorin bounds its top, and the pivots of a shifted matrix show an eigenvalue below that.
    """
    diagonal, beside, previous = [], [], 1.0
    for alpha, beta in steps:
        if alpha <= 0:
            break
        diagonal.append(1 / alpha + beta / previous)
        beside.append(beta**0.5 / previous)
        previous = alpha
    rows = zip(diagonal, beside, [*beside[1:], 0.0], strict=False)
    shift, pivot = max(map(sum, rows), default=0.0) / limit, 1.0
    for entry, link in zip(diagonal, beside, strict=True):
        pivot = entry - shift - link * link / pivot
        if pivot <= 0:
            return True
    return False
