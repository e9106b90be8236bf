"""Turns a solve's statuses into an exception or a warning that names the cause and the remedy."""

import os
import sys
import warnings

import torch
from torch import Tensor

from torch_ttcg._ops.cuda import MALFORMED_PATTERN
from torch_ttcg._options import Options
from torch_ttcg._status import AccuracyWarning, ConvergenceError, ConvergenceWarning, Info, Status

_CAUSES = {
    Status.LOW_ACCURACY: (
        "is good to three digits at best: A is nearly too ill-conditioned for {dtype}. {wider}"
    ),
    Status.MAXITER: (
        "reached {maxiter} with a relative residual of {residual:.1e}. Raise maxiter, "
        "loosen rtol or use a stronger preconditioner{or_wider}."
    ),
    Status.ILL_CONDITIONED: (
        "failed: A is singular, or too ill-conditioned for {dtype}, so that corrections of x do "
        "not settle. {wider}"
    ),
    Status.BAD_PRECONDITIONER: (
        "failed: the preconditioner is not positive definite. Mend it, or pass preconditioner=None."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "failed: A is not positive definite, as far as {dtype} can tell: a diagonal entry or a "
        "curvature was zero or negative. Check its sign and its boundary conditions, or add a "
        "multiple of the identity."
    ),
    Status.NOT_SYMMETRIC: (
        "failed: A is not symmetric (Hermitian), and conjugate gradients need it to be. Store both "
        "triangles, pass (A + A.mH) / 2, or use a general solver."
    ),
    Status.NON_FINITE: (
        "failed: a value is not finite. Look for NaN or infinity in {inputs}; if there is none, "
        "the dtype overflowed: rescale the problem or t."
    ),
}
_INPUTS = {
    "solve": "A, b, x0 and the preconditioner",
    "tangent": "A and the tangents",
    "adjoint": "A and the incoming gradient",
}
_LIBRARIES = tuple(
    os.path.dirname(folder) + os.sep for folder in (os.path.dirname(__file__), torch.__file__)
)


def least_fatal(options: Options) -> Status:
    return Status.MAXITER if options.on_maxiter == "raise" else Status.ILL_CONDITIONED


def announce(info: Info, orders: Tensor, options: Options, maxiter: int) -> None:
    """Raise or warn for the worst system. ``orders`` holds the order that each status is from."""
    if (info.status == Status.BAD_INDEX).any():
        raise ValueError(MALFORMED_PATTERN)
    worst = Status(int(info.status.max()))
    if options.check and worst >= least_fatal(options):
        raise ConvergenceError(_describe(worst, info, orders, options, maxiter), info)
    cautions: dict[Status, type[Warning]] = {Status.LOW_ACCURACY: AccuracyWarning}
    if options.on_maxiter == "warn":
        cautions[Status.MAXITER] = ConvergenceWarning
    for status, category in cautions.items():
        if (info.status == status).any():
            message = _describe(status, info, orders, options, maxiter)
            warnings.warn(message, category, stacklevel=user_stacklevel())


def _describe(status: Status, info: Info, orders: Tensor, options: Options, maxiter: int) -> str:
    affected = (info.status == status).nonzero()
    index = tuple(affected[0].tolist())
    order = int(orders.reshape(info.status.shape)[index])
    residual = (info.residual[order] if options.series else info.residual)[index]

    batch, column = (index, ()) if options.vector else (index[:-1], index[-1:])
    places = [f"batch entry {list(batch)}"] * bool(batch) + [f"column {c}" for c in column]
    system = ", ".join(places) or "the system"
    if len(affected) > 1:
        system += f" (and {len(affected) - 1} more)"
    if options.stage == "adjoint":
        order = options.order - order  # it runs from the highest order down
    solve = "solve" if options.stage == "solve" else f"{options.stage} solve"
    cause = explain(status, residual, maxiter, options.stage)
    return f"The {solve} of {system}, at order {order}, {cause}"


def explain(status: Status, residual: Tensor, maxiter: int | None, stage: str = "solve") -> str:
    """What follows "The solve ..." for a system with this status and residual."""
    single = residual.dtype == torch.float32
    return _CAUSES[status].format(
        maxiter="maxiter" if maxiter is None else f"maxiter={maxiter}",
        residual=float(residual),
        dtype="single precision" if single else "double precision",
        wider="Use double precision." if single else "Add a multiple of the identity.",
        or_wider=", or else double precision" if single else "",
        inputs=_INPUTS[stage],
    )


def user_stacklevel() -> int:
    """For ``warnings.warn`` in the caller: the nearest frame outside this package and torch."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    return level
