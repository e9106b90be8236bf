"""The compiled preconditioners, made from CPU tensors: see csrc/cpu/built.h.

Native code checks every index, but cannot see how long an array is: that is checked here.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ttcg._ops import arguments
from torch_ttcg._ops.library import DTYPE_CODES, native, plain

# From a level's strong links and near-null vectors to a Fit of csrc/cpu/multigrid.h, all in NumPy.
Aggregate = Callable[..., tuple[Any, Any, Any]]


class Compiled(NamedTuple):
    handle: Any  # a native.Preconditioner
    held: Sequence[Tensor]  # what it reads


def lowrank(scale: Tensor, basis: Tensor, b: Tensor) -> Compiled:
    """S (I - W^T W) S for vectors like ``b``, from S ``(*batch, size)`` and the rows of W."""
    scale, basis = _array(scale, torch.float64), _array(basis, torch.float64)
    _require(basis.ndim > 1 and (*basis.shape[:-2], basis.shape[-1]) == scale.shape)
    count = math.prod(scale.shape[:-1])
    handle = native.lowrank(_scaling(scale, b), count, basis.data_ptr(), basis.shape[-2])
    return Compiled(handle, (scale, basis))


class Levels(NamedTuple):
    """The hierarchies of a batch, packed as csrc/cpu/multigrid.h describes."""

    depths: Tensor  # (*batch,)
    shapes: Tensor  # the rows, columns and entries of each matrix: (matrices, 3)
    indices: Tensor
    values: Tensor


def set_up_multigrid(
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    block_size: int,
    candidates: Tensor | None,
    aggregate: Aggregate,
) -> tuple[Tensor, Levels]:
    """S and the levels. For a complex matrix the other arguments are in its real form."""
    arguments.check_pattern(crow, col, values.device)
    _require(values.is_cpu and values.shape[-1:] == col.shape)
    (crow, col), values = arguments.native_pattern(crow, col), plain(values)
    batch, n = values.shape[:-1], crow.shape[0] - 1
    scale = values.new_empty((*batch, n, 1 + values.is_complex()), dtype=torch.float64)
    size = scale.shape[-2] * scale.shape[-1]
    if candidates is not None:
        candidates = _array(candidates, torch.float64)
        _require(candidates.shape[:-1] in ((size,), (*batch, size)))
        candidates = candidates.expand(*batch, -1, -1)
    count = block_size if candidates is None else candidates.shape[-1]

    hierarchies = []
    for entry in itertools.product(*map(range, batch)):
        hierarchy = native.begin_hierarchy(
            DTYPE_CODES[values.dtype],
            arguments.csr_matrix(crow, col, values[entry], False, False),
            n,
            block_size,
            count,
            0 if candidates is None else candidates[entry].data_ptr(),
            scale[entry].data_ptr(),
            torch.get_num_threads(),
        )
        while level := hierarchy.last_level():
            *links, vectors = level
            hierarchy.coarsen(*aggregate(*links, vectors.reshape(-1, count)))
        hierarchies.append(hierarchy)
    return scale, _pack(hierarchies, batch)


def _pack(hierarchies: Sequence[Any], batch: Sequence[int]) -> Levels:
    shapes = [hierarchy.shapes() for hierarchy in hierarchies]
    index_counts = [sum(rows + 1 + nnz for rows, _, nnz in own) for own in shapes]
    value_counts = [sum(nnz for _, _, nnz in own) for own in shapes]
    indices = torch.empty(sum(index_counts), dtype=torch.int32, device="cpu")
    values = torch.empty(sum(value_counts), dtype=torch.float32, device="cpu")
    for hierarchy, *rooms in zip(
        hierarchies, indices.split(index_counts), values.split(value_counts), strict=True
    ):
        hierarchy.copy_to(*(room.data_ptr() for room in rooms))
    return Levels(
        indices.new_tensor([len(own) // 3 for own in shapes], dtype=torch.int64).view(tuple(batch)),
        indices.new_tensor(list(itertools.chain(*shapes)), dtype=torch.int64).view(-1, 3),
        indices,
        values,
    )


def multigrid(scale: Tensor, levels: Levels, smoother: tuple[float, float], b: Tensor) -> Compiled:
    """S C S for vectors like ``b``, with C one V-cycle."""
    scale, shapes = _array(scale, torch.float64), _array(levels.shapes, torch.int64)
    indices, values = _array(levels.indices, torch.int32), _array(levels.values, torch.float32)
    depths = _array(levels.depths, torch.int64)
    _require(depths.shape == scale.shape[:-1] and shapes.shape[1:] == (3,))
    handle = native.multigrid(
        _scaling(scale, b),
        depths.flatten().tolist(),
        shapes.tolist(),
        indices.data_ptr(),
        indices.numel(),
        values.data_ptr(),
        values.numel(),
        *smoother,
        torch.get_num_threads(),
    )
    return Compiled(handle, (scale,))


def _scaling(scale: Tensor, b: Tensor) -> tuple[Any, ...]:
    """``b`` is ``(terms, *batch, columns, n)``."""
    own = scale.shape[:-1]
    entries = torch.arange(math.prod(own), device="cpu").view(own).expand(b.shape[1:-2])
    sizes = b.shape[-1], scale.shape[-1]
    return DTYPE_CODES[b.dtype], *sizes, scale.data_ptr(), entries.flatten().tolist()


def _array(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    _require(tensor.dtype == dtype and tensor.layout == torch.strided and tensor.is_cpu)
    return plain(tensor)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("the preconditioner's tensors do not fit together: build it again")
