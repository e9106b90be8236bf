"""At how many iterations of plain CG something stronger starts to pay, on a CPU.

Times are nanoseconds on one core, fitted to ``python -m bench.sweep``. Only their ratios matter,
and nothing is timed during a solve, so that the same input gets the same choice.
"""

import math
from typing import NamedTuple

import torch

from torch_ttcg._ops.iterate import Stored, Systems

# Of the sampled rows: multiples of the golden ratio, which fall in step with no grid or block.
_PLACES = torch.arange(1, 33, dtype=torch.float64, device="cpu") * (math.sqrt(5) - 1) / 2 % 1
_THREADED = 60_000  # the multiplications in an iteration from which threads share it
_BARRIERS = 2500  # the time that they then wait for each other, in an iteration
_CACHE = 2**20  # bytes that a core has to itself
_LANES = 4  # columns or batch entries from which they share vector registers


class Rows(NamedTuple):
    """What a few rows of the batch's first matrix suggest."""

    entries: float  # non-zero ones, in all rows
    banded: bool = False
    condition: float = math.inf  # Gershgorin's bound, under Jacobi
    # Whether the entries beside the diagonal are mostly negative, so that the errors which CG is
    # slow to remove are nearly constant. Multigrid assumes so unless it is told better.
    diffusive: bool = True


def sample_rows(matrix: Stored, n: int) -> Rows:
    """The indices have not been checked yet, so they are only compared, or clamped."""
    values = matrix.values[(0,) * len(matrix.batch)]
    rows = (_PLACES * n).long().unsqueeze(1)
    if matrix.crow is None or matrix.col is None:
        entries, offsets = values[rows[:, 0]], torch.arange(n, device="cpu") - rows
        count, banded = int(entries.count_nonzero()) * n / len(rows), False
    else:
        count = matrix.col.shape[0]
        places = matrix.crow[rows] + torch.arange(min(4 * count // n, 128), device="cpu")
        stored, places = places < matrix.crow[rows + 1], places.clamp(0, count - 1)
        entries, offsets = values[places] * stored, (matrix.col[places] - rows) * stored
        bands = len(offsets.abs().unique())
        banded = not values.is_complex() and bands <= min(64, 1 + 1.5 * count / n)
    beside = entries * (offsets != 0)
    diagonal = (entries - beside).sum(1).abs()
    sizes, sums = beside.abs().sum(1) / diagonal, torch.real(beside).sum(1) / diagonal
    largest = float(sizes.max())
    condition = (1 + largest) / (1 - largest) if largest < 1 else math.inf
    return Rows(count, banded, condition, float((sums + 0.6 * sizes).median()) <= 0)


def multigrid(systems: Systems, matrix: Stored, rows: Rows) -> tuple[float, float]:
    """The iterations of Jacobi for each solve that take as long as multigrid; and that time."""
    b, threads = systems.b, torch.get_num_threads()
    n, count = b.shape[-1], math.prod(b.shape[1:-1])
    entries = rows.entries
    parts, narrow = 1 + b.is_complex(), b.dtype.to_real() == torch.float32
    size, links = n * parts, entries * parts**2
    work = entries + 8 * n
    cores = threads if count > 1 or work >= _THREADED else 1

    set_up = 450 * math.sqrt(size * links) / min(threads, 2) + 1e6
    if matrix.col is None:
        set_up += 2 * n * n
        iteration = 0.1 * n * n * b.element_size() / 8 * parts
    elif rows.banded or b.shape[-2] >= _LANES or (count >= _LANES * threads and work < 200_000):
        iteration = (0.2 * links + 0.7 * size) * (0.55 if narrow else 1)
    else:
        iteration = 0.6 * entries * parts + 1.0 * size
    if rows.banded and (9 * n + entries / 2) * b.element_size() < _CACHE * cores:
        iteration *= 0.75
    if cores > 1 and work >= _THREADED and count < 4 * threads and count % threads:
        iteration += _BARRIERS * cores
    cycle = (0.7 if rows.banded else 1.7) * links + 12 * size + iteration
    solves = count * (systems.order + 1) / cores
    cycles = 1.4 * digits(systems)
    time = math.prod(matrix.batch) * set_up + solves * cycles * cycle
    return time / (solves * iteration), time


def recycle(systems: Systems) -> float:
    """The iterations for each solve that take as long as storing all directions of a dense A0."""
    columns, n = systems.b.shape[-2:]
    solves = columns * (systems.order + 1)
    products = n * min(4.5, 1.5 + n / 128)  # more as the store outgrows the caches
    return (products + 10 * solves) / (solves * (0.3 if columns >= _LANES else 1))


def digits(systems: Systems) -> float:
    return -math.log10(min(max(systems.rtol, 1e-16), 0.1))
