"""The stages of multigrid's set-up that are PyAMG's: aggregates, and the tentative prolongation."""

import functools
import importlib.util
from types import ModuleType
from typing import Any

from torch_ttcg import _extras


@functools.cache
def is_installed() -> bool:
    """Found without importing it, which takes longer than most solves."""
    return importlib.util.find_spec("pyamg") is not None


def require() -> ModuleType:
    return _extras.require("pyamg.aggregation", "amg", "The multigrid preconditioner")


def aggregate(crow: Any, col: Any, vectors: Any) -> tuple[Any, Any, Any]:
    """Each row's aggregate, or -1; and Q and R, whose product is ``vectors`` on the aggregates.

    ``crow`` and ``col`` are the graph of the nodes, each of which has as many rows as the others.
    """
    pyamg = require()
    import numpy as np
    import scipy.sparse

    nodes, (rows, k) = len(crow) - 1, vectors.shape
    owners, q = np.full(nodes, -1, np.int32), np.zeros((nodes, rows // nodes, k))
    r = np.zeros((0, k))
    if len(col):
        graph = scipy.sparse.csr_matrix((np.ones(len(col), np.int8), col, crow), (nodes, nodes))
        tentative, r = pyamg.fit_candidates(pyamg.standard_aggregation(graph)[0], vectors)
        members = tentative.indptr[1:] > tentative.indptr[:-1]
        owners[members], q[members] = tentative.indices, tentative.data
    return owners.repeat(rows // nodes), q, r
