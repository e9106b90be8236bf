"""Picks the method and the preconditioner, and runs the iteration with them."""

from typing import Any

from torch_ttcg._engine.options import Options, Snapshot
from torch_ttcg._engine.precondition import prepare
from torch_ttcg._ops.hooks import Apply
from torch_ttcg._ops.iterate import Outcome, Prepared, Stored, Systems, iterate


def run(
    systems: Systems,
    options: Options,
    snapshot: Snapshot,
    function: Apply | None,
    kept: dict[str, Any],
) -> tuple[Outcome, str, str | None]:
    """The outcome, with the names of the method and the preconditioner that gave it.

    What is put in ``kept`` is still there in the tangent and adjoint solves of the same call.
    """
    name = options.preconditioner
    if name in prepare.KINDS and systems.b.numel():
        if snapshot.built:
            inverse = prepare.load(name, snapshot.built)
        else:
            inverse = prepare.build(name, systems, snapshot.diagonal)
        ready = prepare.Ready(inverse)
        preconditioner = ready.for_systems(systems)
    else:
        preconditioner = _prepare(systems, name, snapshot, function)
    method = _choose_method(systems) if options.method == "auto" else options.method
    return iterate(systems, method, preconditioner), method, preconditioner.name


def _prepare(systems: Systems, name: str, snapshot: Snapshot, function: Apply | None) -> Prepared:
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


def _choose_method(systems: Systems) -> str:
    """Stored directions pay where a product costs about as much as a pass over them."""
    first, (columns, n) = systems.terms[0], systems.b.shape[-2:]
    if not isinstance(first, Stored):
        return "recycle" if columns == 1 and n <= 2048 else "sequential"
    if first.col is None:
        return "recycle" if columns < 4 or n <= 1024 else "sequential"
    return "recycle" if first.col.shape[0] * 8 >= n * n else "sequential"
