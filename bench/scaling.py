"""``python -m bench.scaling``: the time and the memory that ten times the unknowns cost.

Memory is the peak above the inputs during a solve, each size in a process of its own (Linux).
"""

import argparse
import multiprocessing
from collections.abc import Callable

import torch

import torch_ttcg as ttcg
from bench import harness, solvers, workloads

# Each workload's arguments at a tenth of its size, at its size, and at ten times that.
SIZES = {
    "batch": ((410,), (4096,), (40960,)),
    "layer": ((26,), (256,), (2560,)),
    "grid2d": ((162,), (512,), (1619,)),
    "grid3d": ((30,), (64,), (138,)),
    "topology3d": ((0.1,), (1.0,), (10.0,)),  # under multigrid, with its coordinates
}
SMALL = {
    "batch": ((2,), (20,), (200,)),
    "layer": ((2, 4), (20, 4), (200, 4)),
    "grid2d": ((6,), (19,), (60,)),
    "grid3d": ((3,), (6,), (13,)),
    "topology3d": ((0.001,), (0.01,), (0.1,)),
}


def _elasticity(size: float) -> tuple[Callable[[], object], int]:
    from bench import field

    series, *arrays = field.topology3d(size)
    A, (b, points) = [ttcg.CSR.from_scipy(a) for a in series], map(torch.from_numpy, arrays)

    def solve() -> object:
        M = ttcg.precondition.amg(A[0], coordinates=points)
        return ttcg.taylor_solve(A, b, workloads.ORDER, preconditioner=M)

    return solve, len(b)


def _solver(
    name: str, size: tuple[int, ...], preconditioner: str
) -> tuple[Callable[[], object], int]:
    if name == "topology3d":
        return _elasticity(*size)
    A, b = getattr(workloads, name)(*size)
    if name == "layer":
        return solvers.training_step(A, b, preconditioner), b.size
    convert = torch.from_numpy if name == "batch" else ttcg.CSR.from_scipy
    A, b = [convert(a) for a in A], torch.from_numpy(b[0])
    return lambda: ttcg.taylor_solve(
        A, b, workloads.ORDER, preconditioner=preconditioner
    ), b.numel()


def measure(name: str, size: tuple[int, ...], preconditioner: str) -> tuple[int, float, int]:
    """The unknowns, the seconds and the bytes."""
    solve, unknowns = _solver(name, size, preconditioner)
    seconds = harness.best_time(solve, 2 if unknowns > 10**6 else 8)[0]
    return unknowns, seconds, max(harness.peak_bytes(solve)[0], 1)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scaling", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=", ".join(SIZES))
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check the code")
    parser.add_argument("--up", action="store_true", help="from each workload's size, not to it")
    parser.add_argument("--preconditioner", default="auto")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(SIZES):
        parser.error(f"unknown workload {unknown.pop()}; choose from {', '.join(SIZES)}")
    print(f"{'workload':10}{'unknowns':>22}{'seconds':>28}{'MB':>24}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in options.names or SIZES:
            sizes = (SMALL if options.small else SIZES)[name][options.up :][:2]
            (n, time, peak), (N, Time, Peak) = (
                pool.apply(measure, (name, size, options.preconditioner)) for size in sizes
            )
            print(
                f"{name:10}{n:8}{N:8}{N / n:5.1f}x{time:11.4f}{Time:11.4f}{Time / time:5.1f}x"
                f"{peak / 1e6:9.1f}{Peak / 1e6:9.1f}{Peak / peak:5.1f}x",
                flush=True,
            )


if __name__ == "__main__":
    main()
