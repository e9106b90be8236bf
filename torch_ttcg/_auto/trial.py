"""A trial run: a few iterations of plain CG, which show how many a solve would take."""

import dataclasses
import math

import torch

from torch_ttcg._ops.iterate import Outcome, Systems
from torch_ttcg._status import Status

_NOISE_RTOL, _SHOWS_RATE = 1e-2, 0.3


def on_systems(systems: Systems, length: int) -> Systems:
    """The beginning of a solve of order 0."""
    return dataclasses.replace(
        systems, maxiter=length, trace_length=length, is_provisional=True, xtol=math.inf
    )


def on_noise(systems: Systems, length: int) -> Systems:
    """A solve with the batch's first matrix, for positive noise.

    That has some of every eigenvector, and much of the smooth ones, which are the last to show.
    """
    b, generator = systems.b, torch.Generator("cpu").manual_seed(0)
    noise = torch.rand(1, 1, b.shape[-1], generator=generator, dtype=torch.float32, device="cpu")
    first = Systems(systems.matrices[:1], noise.to(b.dtype), None, 0, _NOISE_RTOL, 0.0, length)
    return dataclasses.replace(
        first,
        trace_length=length,
        packed=systems.packed,
        is_provisional=True,
        nullspace=systems.nullspace,
    )


def iterations_per_digit(trial: Outcome) -> float | None:
    """So far, unless the residual has fallen too little to show a rate."""
    residual = float(trial.residual.max())
    if not residual < _SHOWS_RATE:
        return None
    return int(trial.report[1].max()) / -math.log10(max(residual, 1e-300))


def shows_condition_above(trial: Outcome, limit: float) -> bool:
    """Of the preconditioned A0. False for a matrix that is wrong, which nothing stronger mends."""
    assert trial.trace is not None
    runs = trial.trace.reshape(-1, *trial.trace.shape[-2:]).tolist()
    return trial.worst <= Status.MAXITER and any(_spread_exceeds(run, limit) for run in runs)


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
