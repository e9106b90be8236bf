"""At how many iterations of plain CG something stronger starts to pay, on a CPU.

Times are nanoseconds on one core, fitted to ``python -m bench.sweep``. Only their ratios matter,
and nothing is timed during a solve, so that the same input gets the same choice.
"""

import math
from typing import NamedTuple

import torch

from torch_ttcg._ops.iterate import Stored, Systems

_SAMPLED_ROWS, _SAMPLED_ENTRIES = 32, 128
_THREADED = 60_000  # the multiplications in an iteration from which threads share it
_LANES = 4  # columns or batch entries from which they share vector registers


class Rows(NamedTuple):
    """What a few rows of the batch's first matrix suggest."""

    entries: float = math.inf  # non-zero ones, in all rows
    banded: bool = False
    condition: float = math.inf  # Gershgorin's bound, under Jacobi


def sample_rows(matrix: Stored, n: int) -> Rows:
    """The indices have not been checked yet, so they are only compared, or clamped."""
    values = matrix.values[(0,) * len(matrix.batch)]
    rows = torch.arange(n // (2 * _SAMPLED_ROWS), n, n // _SAMPLED_ROWS + 1, device="cpu")
    if matrix.crow is None or matrix.col is None:
        return Rows(int(values[rows].count_nonzero()) * n / len(rows))
    rows, nnz = rows.unsqueeze(1), matrix.col.shape[0]
    places = matrix.crow[rows] + torch.arange(_SAMPLED_ENTRIES, device="cpu")
    stored, places = places < matrix.crow[rows + 1], places.clamp(0, nnz - 1)
    offsets, sizes = (matrix.col[places] - rows) * stored, values[places].abs() * stored
    beside = float((sizes.sum(1) / (sizes * (offsets == 0)).sum(1)).max()) - 1
    bands = len(offsets[stored].abs().unique())
    return Rows(
        nnz,
        not values.is_complex() and bands <= min(64, 1 + 1.5 * nnz / n),
        (1 + beside) / (1 - beside) if beside < 1 else math.inf,
    )


def multigrid(systems: Systems, matrix: Stored, rows: Rows) -> tuple[float, float]:
    """The iterations of Jacobi for each solve that take as long as multigrid; and that time."""
    b, threads = systems.b, torch.get_num_threads()
    n, count = b.shape[-1], math.prod(b.shape[1:-1])
    entries = matrix.col.shape[0] if matrix.col is not None else rows.entries
    parts, narrow = 1 + b.is_complex(), b.dtype.to_real() == torch.float32
    size, links = n * parts, entries * parts**2
    work = entries + 8 * n
    cores = threads if count > 1 or work >= _THREADED else 1

    set_up = (500 * size + 60 * links) / min(threads, 2) + 1.5e6
    if matrix.col is None:
        set_up += 2 * n * n
        iteration = 0.1 * n * n * b.element_size() / 8 * parts
    elif rows.banded or b.shape[-2] >= _LANES or (count >= _LANES * threads and work < 200_000):
        iteration = (0.2 * links + 0.7 * size) * (0.55 if narrow else 1)
    else:
        iteration = 0.6 * entries * parts + 1.0 * size
    cycle = (0.7 if rows.banded else 1.7) * links + 12 * size + iteration
    solves = count * (systems.order + 1) / cores
    cycles = 1.3 * digits(systems)
    time = math.prod(matrix.batch) * set_up + solves * cycles * cycle
    return time / (solves * iteration), time


def recycle(systems: Systems) -> float:
    """The iterations for each solve that take as long as storing all directions of a dense A0."""
    columns, n = systems.b.shape[-2:]
    solves = columns * (systems.order + 1)
    return (3.5 * n + 10 * solves) / (solves * (0.3 if columns >= _LANES else 1))


def digits(systems: Systems) -> float:
    return -math.log10(min(max(systems.rtol, 1e-16), 0.1))
