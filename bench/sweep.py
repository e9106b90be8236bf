"""``python -m bench.sweep [part ...]``: "auto" beside the best fixed choice and a direct solver.

A fixed choice is dropped as soon as it has taken longer than the best so far.
"""

import argparse
import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
import torch

import torch_ttcg as ttcg
from bench import cholmod, elasticity, workloads

_MOST_FOR_SUPERLU = 70_000  # unknowns, and a quarter of that in three dimensions


class Case(NamedTuple):
    name: str
    A: list[Any]  # arrays, or for each coefficient a list of SciPy matrices on one pattern
    b: np.ndarray  # (batch, n, columns)
    order: int = workloads.ORDER
    dtype: torch.dtype = torch.float64
    threads: int | None = None
    direct: bool = True  # whether the direct solver ends in reasonable time


class Row(NamedTuple):
    case: str
    auto: str
    auto_seconds: float
    best: str
    best_seconds: float
    direct_seconds: float


class Problems:
    """With ``small``, every size shrinks to check the code."""

    def __init__(self, small: bool, folder: Path | None) -> None:
        self.small, self.folder = small, folder

    def size(self, size: int) -> int:
        return min(size, 3 + size % 2) if self.small else size

    def rhs(self, batch: int, n: int, columns: int) -> np.ndarray:
        return np.random.default_rng(1).normal(size=(batch, n, self.size(columns)))

    def grid(
        self, *sides: int, batch: int = 1, columns: int = 1, shift: float = 0, mixed: bool = False
    ) -> Case:
        """``shift`` makes it a time step; ``mixed`` renumbers nearby nodes, as on any mesh."""
        name = "x".join(map(str, sides)) + " shifted" * bool(shift) + " renumbered" * mixed
        sides, batch = tuple(map(self.size, sides)), self.size(batch)
        n = int(np.prod(sides))
        series = [workloads.diffusion(sides, seed)[0][:2] for seed in range(min(batch, 4))]
        order = np.argsort(np.arange(n) + mixed * np.random.default_rng(0).uniform(0, 50, n))
        series = [[a + shift * sp.eye_array(n), change] for a, change in series]
        series = [[sp.csr_array(a[order][:, order]) for a in own] for own in series]
        A = [[series[i % len(series)][k] for i in range(batch)] for k in range(2)]
        direct = batch * n <= _MOST_FOR_SUPERLU / (4 if len(sides) == 3 else 1)
        return Case(f"grid {name}", A, self.rhs(batch, n, columns), direct=direct)

    def dense(self, n: int, batch: int = 1, columns: int = 1, condition: float = 100) -> Case:
        name, n, batch = f"dense {n}, condition {condition:g}", self.size(n), self.size(batch)
        noise = torch.randn(batch, n, n, generator=torch.Generator().manual_seed(0)).double()
        q = torch.linalg.qr(noise).Q
        a0 = (q * torch.from_numpy(np.geomspace(1, condition, n))) @ q.mT
        A = [(a0 + a0.mT) / 2, (noise + noise.mT) / (6 * n**0.5)]
        return Case(name, [a.numpy() for a in A], self.rhs(batch, n, columns))

    def kernel(self, n: int, columns: int = 1) -> Case:
        A = [a[None] for a in workloads.kernel(self.size(n))[0][:2]]
        return Case(f"kernel {n}", A, self.rhs(1, self.size(n), columns))

    def grids(self) -> Iterator[Case]:
        shapes = [(3001,), (65, 63), (128, 128), (257, 255), (21, 21, 21), (47, 48, 49)]
        cases = [self.grid(*sides) for sides in shapes] + [self.grid(401, 401, shift=1.0)]
        cases += [self.grid(181, 181, mixed=True), self.grid(33, 33, 33, mixed=True)]
        for case, order in itertools.product(cases, (0, 4)):
            yield case._replace(order=order)

    def filled(self) -> Iterator[Case]:
        cases = [self.dense(n) for n in (511, 1024, 2047)]
        cases += [self.dense(701, condition=1e4), *(self.kernel(n) for n in (700, 1201, 2501))]
        for case, order in itertools.product(cases, (0, 4)):
            yield case._replace(order=order)

    def batches(self) -> Iterator[Case]:
        cases = [self.dense(n, batch) for n, batch in ((7, 20001), (33, 1000), (127, 65))]
        cases += [self.dense(64, 500, condition=3), self.grid(15, 15, batch=301)]
        cases += [self.grid(63, 63, batch=16), self.grid(150, 150, batch=3)]
        for case, order in itertools.product(cases, (0, 4)):
            yield case._replace(order=order)

    def orders(self) -> Iterator[Case]:
        cases = self.grid(101, 101), self.grid(25, 25, 25), self.dense(600), self.dense(32, 512)
        for case, order in itertools.product(cases, (1, 2, 8, 16)):
            yield case._replace(order=order)

    def columns(self) -> Iterator[Case]:
        for columns in (3, 8, 33):
            cases = [self.grid(101, 101, columns=columns, mixed=mixed) for mixed in (False, True)]
            cases += [self.dense(800, columns=columns), self.kernel(1500, columns)]
            yield from (case._replace(order=1) for case in cases)

    def dtypes(self) -> Iterator[Case]:
        cases = self.grid(150, 150), self.grid(31, 31, 31), self.dense(32, 1024), self.kernel(1500)
        for case, dtype in itertools.product(
            cases, (torch.float32, torch.complex64, torch.complex128)
        ):
            yield case._replace(dtype=dtype, order=2)

    def threads(self) -> Iterator[Case]:
        cases = [self.grid(200, 200), self.grid(35, 35, 35), self.grid(32, 32, batch=64)]
        cases += [self.dense(32, 1024), self.kernel(2000)]
        for case, threads in itertools.product(cases, sorted({1, torch.get_num_threads()})):
            yield case._replace(threads=threads)

    def elasticity(self) -> Iterator[Case]:
        for (length, side), order in itertools.product(((24, 6), (40, 10)), (0, 4)):
            beam = elasticity.cantilever(self.size(length), self.size(side))
            A, b = [[a] for a in beam.A], beam.load[None, :, None]
            yield Case(f"beam {length}x{side}x{side}", A, b, order)

    def meshes(self) -> Iterator[Case]:
        """Those of field.py, at other sizes and seeds than the cost model was fitted to."""
        from bench import field

        for make, size in itertools.product(
            field.PROBLEMS, (0.004,) if self.small else (0.05, 0.4)
        ):
            A, b, _ = make(size, seed=2)
            for order in (0, 4):
                yield Case(f"{make.__name__} {size}", [[a] for a in A], b[None, :, None], order)

    def matrices(self) -> Iterator[Case]:
        """Each Hermitian Matrix Market file in the folder that has a positive diagonal."""
        for path in sorted(self.folder.glob("*.mtx*")) if self.folder else ():
            a = sp.csr_array(scipy.io.mmread(path))
            n = a.shape[0]
            if a.shape == (n, n) and abs(a - a.conj().T).max() == 0 and a.diagonal().real.min() > 0:
                change = sp.diags_array(np.random.default_rng(0).uniform(0.05, 0.1, n)) @ a
                dtype = torch.complex128 if a.dtype.kind == "c" else torch.float64
                A = [[a], [sp.csr_array(change)]]
                yield Case(path.name.split(".")[0], A, self.rhs(1, n, 1), dtype=dtype)


PARTS = "grids filled batches orders columns dtypes threads elasticity meshes matrices".split()  # noqa: SIM905


def operator(coefficient: Any, dtype: torch.dtype) -> Any:
    if not isinstance(coefficient, list):
        return torch.from_numpy(coefficient).to(dtype)
    parts = [ttcg.CSR.from_scipy(matrix) for matrix in coefficient]
    values = torch.stack([part.values for part in parts]).to(dtype)
    return ttcg.CSR(parts[0].crow, parts[0].col, values)


def direct_solver(case: Case, A: list[Any], b: torch.Tensor) -> Callable[[], object]:
    """torch's Cholesky; or CHOLMOD if it is installed, and else SuperLU in symmetric mode."""

    def recurrence(solve: Callable[[Any], Any], change: Any, x: Any) -> None:
        x = solve(x)
        for _ in range(case.order):
            x = solve(-(change @ x))

    def cholesky() -> None:
        factor = torch.linalg.cholesky(A[0])
        recurrence(lambda c: torch.cholesky_solve(c, factor), A[1], b)

    if not isinstance(case.A[0], list):
        return cholesky
    a0, a1 = ([a.astype(b.numpy().dtype).tocsc() for a in own] for own in case.A)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}

    def factorise(matrix: Any) -> Callable[[Any], Any]:
        return scipy.sparse.linalg.splu(matrix, **options).solve

    if cholmod.is_installed() and case.dtype.to_real() == torch.float64:
        a0, factorise = [cholmod.by_columns(a) for a in a0], cholmod.factorise

    def sparse() -> None:
        for matrix, change, rhs in zip(a0, a1, b.numpy(), strict=True):
            recurrence(factorise(matrix), change, rhs)

    return sparse


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = function()
    return time.perf_counter() - start, answer


def seconds(function: Callable[[], Any], budget: float) -> float:
    """The best of up to five calls, and of fewer once they have taken ``budget`` seconds."""
    times = [timed(function)[0]]
    while len(times) < 5 and sum(times) < budget:
        times.append(timed(function)[0])
    return min(times)


def ends_within(solve: Callable[..., Any], limit: float) -> bool:
    """Raises maxiter in steps, so that a hopeless choice is never run to its end."""
    for step in itertools.count():
        taken, (_, info) = timed(functools.partial(solve, maxiter=16 * 3**step))
        if taken > limit or not (info.status == ttcg.Status.MAXITER).any():
            break
    return taken <= limit and bool(info.converged.all())


def measure(case: Case, budget: float) -> Row:
    A, b = [operator(a, case.dtype) for a in case.A], torch.from_numpy(case.b).to(case.dtype)
    auto = functools.partial(ttcg.taylor_solve_ex, A, [b], case.order)
    info = auto()[1]
    chosen = info.method, info.preconditioner
    strong = "amg" if isinstance(case.A[0], list) else "lowrank"
    choices = [*itertools.product(("sequential", "recycle"), ("jacobi", strong, None))]
    choices += [("sequential", "cholesky"), ("ttcg", info.preconditioner)]

    def fixed(choice: tuple[str, str | None]) -> Callable[..., Any]:
        return functools.partial(auto, method=choice[0], preconditioner=choice[1])

    best, best_seconds = chosen, seconds(fixed(chosen), budget)
    for choice in choices:
        # A set-up for each of many matrices takes too long even to try.
        hopeless = choice[1] == strong and len(b) * 1e-3 > best_seconds
        if choice == chosen or hopeless or not ends_within(fixed(choice), 1.2 * best_seconds):
            continue
        if (taken := seconds(fixed(choice), budget)) < best_seconds:
            best, best_seconds = choice, taken
    # Afresh and in turns, so that both see the same machine.
    count = max(2, min(9, int(5 * budget / best_seconds)))
    turns = [[timed(f)[0] for f in (auto, fixed(best))] for _ in range(count)]
    auto_seconds, best_seconds = np.min(turns, 0)
    direct = seconds(direct_solver(case, A, b), budget / 2) if case.direct else np.nan
    names = [f"{method}, {name}" for method, name in (chosen, best)]
    failed = "" if info.converged.all() else " FAILED"
    return Row(describe(case), names[0] + failed, auto_seconds, names[1], best_seconds, direct)


def describe(case: Case) -> str:
    batch, _, columns = case.b.shape
    details = [f"batch {batch}"] * (batch > 1) + [f"{columns} columns"] * (columns > 1)
    details += [str(case.dtype).removeprefix("torch.")] * (case.dtype != torch.float64)
    details += [f"threads {case.threads}"] * bool(case.threads)
    return ", ".join([case.name, *details, f"order {case.order}"])


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = argparse.ArgumentParser(prog="python -m bench.sweep", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check the code")
    parser.add_argument("--data", type=Path, help="a folder of Matrix Market files, for `matrices`")
    parser.add_argument("--only", default="", help="only cases whose description contains this")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    if "matrices" in options.parts and not options.data:
        parser.error("`matrices` needs --data")

    problems, rows, threads = Problems(options.small, options.data), [], torch.get_num_threads()
    print(f"{'case':58}{'auto':22}{'ms':>8}  {'best fixed':22}{'auto/best':>10}{'direct/auto':>12}")
    for part in options.parts or PARTS:
        for case in getattr(problems, part)():
            if options.only not in describe(case):
                continue
            torch.set_num_threads(case.threads or threads)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ttcg.AccuracyWarning)
                rows.append(row := measure(case, 0.0 if options.small else 0.1))
            torch.set_num_threads(threads)
            print(
                f"{row.case:58}{row.auto:22}{1e3 * row.auto_seconds:8.1f}  {row.best:22}"
                f"{row.auto_seconds / row.best_seconds:10.2f}"
                f"{row.direct_seconds / row.auto_seconds:12.2f}",
                flush=True,
            )
    ratios = [row.auto_seconds / row.best_seconds for row in rows if row.auto_seconds > 0.01]
    if ratios:
        summary = f"{np.median(ratios):.2f} in the median, and at most {max(ratios):.2f}"
        print(f"{len(ratios)} solves over 10 ms: auto/best is {summary}")
    return rows


if __name__ == "__main__":
    main()
