"""``python -m bench.memory``: the peak memory of large solves, forward and backward. Linux only.

Each runs in a process of its own, so that none reuses memory that another has freed.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import torch_ttcg as ttcg
from bench import harness

# Rows of the kernel matrix that exist at one time. glibc returns a block over 32 MiB to the system
# once it is freed; smaller ones, between the small results, fragment its heap by gigabytes.
CHUNK = 256


class Measurement(NamedTuple):
    megabytes: float  # the peak of resident memory, above that with the inputs made
    iterations: int
    error: float  # of the gradient, in an identity


def grid(n: int, as_tensor: bool = False) -> tuple[Any, Tensor]:
    """Implicit diffusion on a square grid, and the tensor that gets the gradient."""
    side = round(n**0.5)
    node = torch.arange(side * side).reshape(side, side)
    left = torch.cat([node[:-1].flatten(), node[:, :-1].flatten()])
    right = torch.cat([node[1:].flatten(), node[:, 1:].flatten()])
    row, col = torch.cat([node.flatten(), left, right]), torch.cat([node.flatten(), right, left])
    A = ttcg.CSR.assembler(row, col, side * side)(torch.where(row == col, 4.1, -1).double())
    if not as_tensor:
        return A, A.values.requires_grad_()
    tensor = torch.sparse_csr_tensor(A.crow, A.col, A.values, A.shape, check_invariants=True)
    return tensor, tensor.requires_grad_()


def kernel(n: int) -> tuple[Any, Tensor]:
    """A Gaussian kernel matrix with noise, and the two scales that it is linear in."""
    points = torch.rand(n, 3, dtype=torch.float64)
    # -|p - q|^2 is the dot product of (2 p, -|p|^2, -1) and (q, 1, |q|^2).
    squares, ones = points.square().sum(1, keepdim=True), points.new_ones(n, 1)
    left, right = torch.cat([2 * points, -squares, -ones], 1), torch.cat([points, ones, squares], 1)

    def rows(chunk: Tensor, v: Tensor, scale: Tensor) -> Tensor:
        return (scale * (chunk @ right.T).exp_()) @ v

    def product(v: Tensor, scales: Tensor) -> Tensor:
        chunks = left.split(CHUNK)
        parts = [checkpoint(rows, chunk, v, scales[0], use_reentrant=False) for chunk in chunks]
        return torch.cat(parts) + scales[1] * v

    scales = torch.tensor([1.0, n / 100], dtype=torch.float64, requires_grad=True)
    return ttcg.MatrixFree(product, (n, n), (scales,), matmat=product), scales


PROBLEMS: dict[str, tuple[Callable[[int], tuple[Any, Tensor]], int]] = {
    "csr": (grid, 10**6),
    "torch_csr": (lambda n: grid(n, as_tensor=True), 10**6),
    "kernel": (kernel, 20_000),
}


def measure(name: str, n: int) -> Measurement:
    torch.manual_seed(0)
    A, source = PROBLEMS[name][0](n)
    b = torch.randn(A.shape[-1], 2 if name == "kernel" else 1, dtype=torch.float64)

    def both_passes() -> tuple[ttcg.Info, Tensor, Tensor]:
        x, info = ttcg.solve_ex(A, b)
        energy = (x * b).sum()
        return info, energy, torch.autograd.grad(energy, source)[0]

    peak, (info, energy, gradient) = harness.peak_bytes(both_passes)

    # A is linear in the source, so scaling that by 1 + e scales the energy by 1 - e.
    pair = [t.values() if t.is_sparse_csr else t for t in (gradient, source.detach())]
    error = (torch.dot(*pair) / energy.detach() + 1).abs()
    return Measurement(peak / 1e6, int(info.iterations.max()), float(error))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.memory", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="problem", help=", ".join(PROBLEMS))
    names = parser.parse_args().names or list(PROBLEMS)
    if unknown := [name for name in names if name not in PROBLEMS]:
        parser.error(f"unknown problem {unknown[0]}; choose from {', '.join(PROBLEMS)}")
    print(f"{'problem':12}{'n':>10}{'iterations':>12}{'peak (MB)':>11}{'gradient error':>16}")
    for name in names:
        n = PROBLEMS[name][1]
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            megabytes, iterations, error = pool.apply(measure, (name, n))
        print(f"{name:12}{n:10}{iterations:12}{megabytes:11.0f}{error:16.1e}", flush=True)


if __name__ == "__main__":
    main()
