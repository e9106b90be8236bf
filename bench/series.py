"""Factorisations of series beside ALGOPY, and a high derivative beside nested ``jvp``."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torch_ttcg as ttcg
from bench.harness import Contest

ORDER = 4
DIRECTIONS = 5


def curves(m: int, n: int) -> np.ndarray:
    """Five curves through one matrix, with every coefficient dense, in ALGOPY's own layout."""
    coeffs = np.random.default_rng(0).normal(size=(ORDER + 1, DIRECTIONS, m, n))
    coeffs[0] = coeffs[0, 0]
    return coeffs


def qr(m: int, n: int, small: bool) -> Contest:
    from algopy import UTPM

    coeffs = curves(6, 3) if small else curves(m, n)
    ours, theirs = ttcg.Taylor(torch.from_numpy(coeffs)), UTPM(coeffs)
    # Both take the signs of LAPACK's Householder reflections, so the factors agree as they are.
    return Contest(
        lambda: [factor.coeffs for factor in torch.linalg.qr(ours)],
        {"ALGOPY": lambda: [factor.data for factor in UTPM.qr(theirs)]},
        tolerance=1e-10,
    )


def eigh(n: int, small: bool) -> Contest:
    from algopy import UTPM

    coeffs = curves(4, 4) if small else curves(n, n)
    coeffs = coeffs + coeffs.swapaxes(-1, -2)
    ours, theirs = ttcg.Taylor(torch.from_numpy(coeffs)), UTPM(coeffs)

    def signed(values: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        return [values, vectors * np.sign(vectors[:1, :, :1])]

    def relaxed() -> list[np.ndarray]:
        # This skips ALGOPY's search for repeated eigenvalues, and so is its fastest way here.
        blocks, vectors, _ = UTPM.eigh1(theirs)
        return signed(blocks.data.diagonal(0, -2, -1), vectors.data)

    return Contest(
        lambda: signed(*(factor.coeffs.numpy() for factor in torch.linalg.eigh(ours))),
        {
            "ALGOPY": lambda: signed(*(factor.data for factor in UTPM.eigh(theirs))),
            "ALGOPY eigh1": relaxed,
        },
        tolerance=1e-8,
    )


def mlp_and_solve(small: bool) -> Contest:
    """The 8th derivative of the compliance of a chain of springs, whose supports an MLP sets."""
    order, n = (2, 4) if small else (8, 64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [torch.nn.Linear(8, n), torch.nn.Tanh(), torch.nn.Linear(n, n)]
        mlp = torch.nn.Sequential(*layers).double().requires_grad_(False)
        point, direction = torch.randn(2, 8, dtype=torch.float64)
        load = torch.randn(n, 1, dtype=torch.float64)
    stretch = torch.eye(n, dtype=torch.float64).diff(dim=0)
    chain = stretch.T @ stretch

    def compliance(solve: Callable[[Tensor, Tensor], Tensor], theta: Tensor) -> Tensor:
        return (load * solve(chain + torch.diag(mlp(theta).exp()), load)).sum()

    def by_series() -> Tensor:
        series = ttcg.jet(functools.partial(compliance, ttcg.solve), (point,), (direction,), order)
        return series.coeffs[order] * math.factorial(order)

    def by_cholesky(A: Tensor, b: Tensor) -> Tensor:
        # torch.linalg.solve gives wrong derivatives under nested jvp.
        return torch.cholesky_solve(b, torch.linalg.cholesky(A))

    def derivative(k: int, theta: Tensor) -> Tensor:
        if not k:
            return compliance(by_cholesky, theta)
        return torch.func.jvp(functools.partial(derivative, k - 1), (theta,), (direction,))[1]

    return Contest(by_series, {"nested jvp": lambda: derivative(order, point)})


CONTESTS = {
    "qr-100x5": functools.partial(qr, 100, 5),
    "qr-500x100": functools.partial(qr, 500, 100),
    "eigh-20": functools.partial(eigh, 20),
    "eigh-200": functools.partial(eigh, 200),
    "mlp-solve": mlp_and_solve,
}
