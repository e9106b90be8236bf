"""Turns a solve's statuses into an exception or a warning that names the cause and the remedy."""

import os
import sys
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ttcg._operators.base import Coefficient
from torch_ttcg._ops.cuda import MALFORMED_PATTERN
from torch_ttcg._options import Options
from torch_ttcg._status import AccuracyWarning, ConvergenceError, ConvergenceWarning, Info, Status

_CAUSES = {
    Status.LOW_ACCURACY: "has an estimated relative error of {error}: {inaccurate}",
    Status.MAXITER: (
        "reached {maxiter} with a relative residual of {residual:.1e}. Raise maxiter, or use a "
        'stronger preconditioner, such as "cholesky"{or_wider}.'
    ),
    Status.ILL_CONDITIONED: "failed: {ill_conditioned}",
    Status.BAD_PRECONDITIONER: (
        "failed: the preconditioner is not positive definite, or not symmetric. A one-way "
        "Gauss-Seidel sweep and an incomplete LU factor are not symmetric. Mend it, or pass "
        'preconditioner="auto".'
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "failed: A is not positive definite, as far as {dtype} can tell. {indefinite}"
    ),
    Status.NOT_SYMMETRIC: (
        "failed: A is not symmetric (Hermitian), and conjugate gradients need it to be. If only one "
        "triangle is stored, store both. If rows were replaced for Dirichlet conditions, eliminate "
        "their columns too, as CSR.assembler does with fixed=. Otherwise use a general solver, such "
        "as torch.linalg.solve."
    ),
    Status.NON_FINITE: (
        "failed: a value is not finite. Look for NaN or infinity in {inputs}; if there is none, "
        "the dtype overflowed: rescale the problem or t."
    ),
}
_REFUSALS = {
    Status.BAD_INDEX: MALFORMED_PATTERN,
    Status.BAD_NULLSPACE: (
        "A does not map the columns of nullspace to zero, to within rounding. Check their numbering "
        "of the unknowns, and leave out any that a boundary condition holds."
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


class Context(NamedTuple):
    """What a message needs besides the ``Info``."""

    options: Options
    maxiter: int | None
    A0: Coefficient | None = None
    first_row: int = 0  # of this process
    nullspace: Tensor | None = None
    is_factored: bool = False  # whether A0 has a Cholesky factor, if only after a small shift


def announce(info: Info, orders: Tensor, context: Context) -> None:
    """Raise or warn for the worst system. ``orders`` holds the order that each status is from."""
    worst, options = Status(int(info.status.max())), context.options
    if worst in _REFUSALS:
        raise ValueError(_REFUSALS[worst])
    if options.check and worst >= least_fatal(options):
        raise ConvergenceError(_describe(worst, info, orders, context), info)
    cautions: dict[Status, type[Warning]] = {Status.LOW_ACCURACY: AccuracyWarning}
    if options.on_maxiter == "warn":
        cautions[Status.MAXITER] = ConvergenceWarning
    for status, category in cautions.items():
        if (info.status == status).any():
            message = _describe(status, info, orders, context)
            warnings.warn(message, category, stacklevel=user_stacklevel())


def _describe(status: Status, info: Info, orders: Tensor, context: Context) -> str:
    affected, options = (info.status == status).nonzero(), context.options
    index = tuple(affected[0].tolist())
    order = int(orders.reshape(info.status.shape)[index])

    batch, column = (index, ()) if options.vector else (index[:-1], index[-1:])
    places = [f"batch entry {list(batch)}"] * bool(batch) + [f"column {c}" for c in column]
    system = ", ".join(places) or "the system"
    if len(affected) > 1:
        system += f" (and {len(affected) - 1} more)"
    cause = explain(info, index, order, context)
    if options.stage == "adjoint":
        order = options.order - order  # it runs from the highest order down
    solve = "solve" if options.stage == "solve" else f"{options.stage} solve"
    return f"The {solve} of {system}, at order {order}, {cause}"


def explain(info: Info, index: tuple[int, ...], order: int, context: Context) -> str:
    """What follows "The solve ..." for one system."""
    options, status = context.options, Status(int(info.status[index]))
    place = (order, *index) if options.series else index
    error, single = float(info.error[place]), info.residual.dtype == torch.float32
    dtype = "single precision" if single else "double precision"
    is_singular = not float(info.condition[index]) * torch.finfo(info.residual.dtype).eps < 1e-3
    is_singular |= context.is_factored
    singular = (
        'If it is meant to be singular, as for a floating body, pass nullspace="constant" or a basis.'
        if context.nullspace is None
        else "Check that nullspace spans the whole null space."
    )
    singular += " Otherwise look for a missing boundary condition"
    singular += ", or use double precision." if single else "."

    ill_conditioned = f"A looks singular, or is too ill-conditioned for {dtype}"
    if not is_singular and info.preconditioner != "cholesky":
        ill_conditioned += ' with this preconditioner. Try preconditioner="cholesky"'
    ill_conditioned += f". {singular}"
    is_spent = context.maxiter is not None and int(info.iterations[index]) >= context.maxiter
    indefinite = _row_at_fault(info, index, context) if status == Status.NOT_POSITIVE_DEFINITE else ""
    if not indefinite:
        indefinite = (
            f"It looks singular. {singular}"
            if is_singular
            else "A curvature was negative: check its sign. For an indefinite matrix use a general "
            "solver, such as torch.linalg.solve."
        )
    return _CAUSES[status].format(
        maxiter="maxiter" if context.maxiter is None else f"maxiter={context.maxiter}",
        residual=float(info.residual[place]),
        error=f"{error:.1e}" if error < 1 else "1 or more",
        dtype=dtype,
        inaccurate="its residual met rtol, but maxiter ended it. Raise maxiter."
        if is_spent and not is_singular
        else ill_conditioned,
        ill_conditioned=ill_conditioned,
        indefinite=indefinite,
        or_wider=", or else double precision" if single else "",
        inputs=_INPUTS[options.stage],
    )


def _row_at_fault(info: Info, index: tuple[int, ...], context: Context) -> str:
    """Names the first row whose diagonal entry is not positive, if there is one."""
    with torch.no_grad():
        diagonal = context.A0 and context.A0.diagonal()
    if diagonal is None:
        return ""
    batch = info.status.shape if context.options.vector else info.status.shape[:-1]
    entries = torch.real(diagonal.detach()).expand(*batch, -1)[index[: len(batch)]]
    rows = (entries <= 0).nonzero().flatten()
    if not len(rows):
        return ""
    row, entry = context.first_row + int(rows[0]), float(entries[rows[0]])
    found = f"The diagonal entry of row {row} is {entry:g}"
    found += f", and {len(rows) - 1} more are not positive." if len(rows) > 1 else "."
    if entry < 0:
        return f"{found} Check the sign of A."
    return f"{found} If no element uses that unknown, remove it or give it a diagonal entry of 1."


def user_stacklevel() -> int:
    """For ``warnings.warn`` in the caller: the nearest frame outside this package and torch."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    return level
