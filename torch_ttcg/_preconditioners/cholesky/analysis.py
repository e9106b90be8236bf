"""The ordering and the symbolic factorisation of a sparse pattern, made when first needed."""

import array
import functools
import importlib
from typing import Any

import torch

from torch_ttcg._ops.arguments import Matrix
from torch_ttcg._ops.library import native

# Nested dissection takes as long as so many of a factor's flops on one thread, for each node and
# each link of the graph. It saves about half of a large factor's.
_DISSECTION_NODE, _DISSECTION_LINK, _DISSECTION_SAVES = 600_000, 30_000, 0.5


class Analysis:
    """``parts`` is 2 for the real form of a complex matrix. The entries are not read."""

    def __init__(self, matrix: Matrix, n: int, parts: int) -> None:
        self.parts = parts
        self.graph = native.graph(matrix=matrix, n=n, parts=parts, threads=torch.get_num_threads())
        self.found: Any = None  # the last result of `structure`
        self._is_dissected = False

    @functools.cached_property
    def forecast(self) -> tuple[float, bool]:
        """See csrc/cpu/symbolic/graph.h."""
        return self.graph.forecast()

    @functools.cached_property
    def for_lanes(self) -> Any:
        """A structure with no stored zeros."""
        return self.graph.analyse(most_entries=2**30, threads=1)

    def structure(self, limit: int, factors: int = 1) -> Any:
        """For so many factorisations. It has sizes but no rows if it is over ``limit`` bytes."""
        options = {"merges": True, "most_entries": limit // 4, "threads": torch.get_num_threads()}
        if self.found is None or not self.found.has_rows:
            self.found, self._is_dissected = self.graph.analyse(**options), False
        saving = _DISSECTION_SAVES * factors * self.found.flops / torch.get_num_threads()
        is_wanted = saving > self.dissection_flops or 8 * self.found.storage > limit
        if is_wanted and not self._is_dissected and (order := _nested_dissection(self.graph)):
            dissected, self._is_dissected = self.graph.analyse(order=order, **options), True
            self.found = min(self.found, dissected, key=lambda structure: structure.flops)
        return self.found

    @property
    def dissection_flops(self) -> float:
        return _DISSECTION_NODE * self.graph.nodes + _DISSECTION_LINK * self.graph.links


def kept_analysis(kept: dict[str, Any], matrix: Matrix, n: int, parts: int) -> Analysis:
    """From what a set-up keeps for its pattern."""
    key = f"cholesky, {parts}"
    if key not in kept:
        kept[key] = Analysis(matrix, n, parts)
    return kept[key]


def _nested_dissection(graph: Any) -> list[int] | None:
    """By METIS. None if pymetis is not installed."""
    try:
        pymetis = importlib.import_module("pymetis")
    except ImportError:
        return None
    if not graph.links:
        return None
    starts, neighbours, weights = (array.array("i", part) for part in graph.adjacency())
    options = pymetis.Options(compress=0)  # which the graph already is
    adjacency = pymetis.CSRAdjacency(starts, neighbours)
    return list(pymetis.nested_dissection(adjacency, vweights=weights, options=options)[0])
