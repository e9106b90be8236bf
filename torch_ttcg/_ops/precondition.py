"""The compiled preconditioners, made from CPU tensors: see csrc/cpu/built.h.

Native code checks every index, but cannot see how long an array is: that is checked here.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ttcg._ops.library import DTYPE_CODES, native, plain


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
