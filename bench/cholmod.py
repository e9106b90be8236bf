"""CHOLMOD as a peer, through scikit-sparse 0.4. It is under the GPL, so only benchmarks use it."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bench.harness import Contender, recurrence

HOW_TO_INSTALL = "CHOLMOD is left out: see docs/performance.md for an environment that has it"


def is_installed() -> bool:
    return importlib.util.find_spec("sksparse") is not None


def as_peer(make: Callable[[], Contender], name: str = "CHOLMOD") -> dict[str, Contender]:
    return {name: make()} if is_installed() else {}


def by_columns(matrix: Any) -> Any:
    converted = sp.csc_matrix(matrix)
    converted.indices = converted.indices.astype(np.int32)
    converted.indptr = converted.indptr.astype(np.int32)
    return converted


def factorise(matrix: Any) -> Callable[[Any], Any]:
    from sksparse.cholmod import cholesky

    return cholesky(matrix)


def series(A: Sequence[Any], b: np.ndarray, order: int) -> Contender:
    """The conversion to its format is not timed."""
    first = by_columns(A[0])
    return lambda: recurrence(A, b, factorise(first), order)


def training_steps(matrices: Sequence[Any], rhs: np.ndarray) -> Contender:
    """x, and the gradients of sum(x**2) for the stored values and b. It analyses once."""
    from sksparse.cholmod import analyze

    converted, pattern = [by_columns(matrix) for matrix in matrices], matrices[0].tocoo()
    row, col = pattern.row.astype(np.intp), pattern.col.astype(np.intp)

    def steps() -> list[np.ndarray]:
        factor = analyze(converted[0])
        x, y, for_values = np.empty_like(rhs), np.empty_like(rhs), np.empty((len(rhs), len(row)))
        for i, matrix in enumerate(converted):
            factor.cholesky_inplace(matrix)
            x[i] = factor(rhs[i])
            y[i] = factor(2 * x[i])
            np.multiply((-y[i])[row], x[i][col], out=for_values[i])
        return [x, for_values, y]

    return steps
