"""The native module's arguments, in the order of csrc/bindings/arguments.h.

Native code checks every index, but cannot see how long an array is: that is checked here.
"""

import enum
from typing import NamedTuple

import torch
from torch import Tensor

INDEX_DTYPES = (torch.int32, torch.int64)


class Format(enum.IntEnum):
    ZERO = 0
    DENSE = 1
    CSR = 2
    EXTERNAL = 3


class Preconditioning(enum.IntEnum):
    NONE = 0
    JACOBI = 1
    DIAGONAL = 2
    GENERAL = 3


class Matrix(NamedTuple):
    format: int
    transposed: bool = False
    conjugated: bool = False
    wide_indices: bool = False
    values: int = 0
    batch_stride: int = 0
    crow: int = 0
    col: int = 0
    nnz: int = 0


class Problem(NamedTuple):
    dtype: int
    n: int
    global_n: int
    matrices: int
    columns: int
    order: int
    rhs_terms: int
    guess_terms: int
    method: int
    preconditioning: int
    rtol: float
    atol: float
    maxiter: int
    store_bytes: int
    observed: bool
    rhs: int
    guess: int
    diagonal: int
    diagonal_stride: int
    solution: int
    report: int
    residual: int
    orthogonality: int
    trace: int
    trace_length: int
    first_row: int = 0


class SparseCall(NamedTuple):
    kind: int
    dtype: int
    matrix: Matrix
    rows: int
    columns: int
    batch: int
    width: int
    x: int
    y: int
    out: int


def address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def check_alike(name: str, tensor: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> None:
    """``tensor`` must be dense, on ``like``'s device, and of its dtype unless one is given."""
    expected = dtype or like.dtype
    if tensor.dtype != expected or tensor.layout != torch.strided:
        raise TypeError(f"{name} must be a dense {expected} tensor; got {tensor.dtype}")
    if tensor.device != like.device:
        raise ValueError(f"{name} must be on device {like.device}; got {tensor.device}")


def check_pattern(crow: Tensor, col: Tensor, device: torch.device) -> None:
    if crow.dtype not in INDEX_DTYPES or col.dtype not in INDEX_DTYPES:
        raise TypeError(
            f"crow and col must have dtype int32 or int64; got {crow.dtype} and {col.dtype}"
        )
    if crow.ndim != 1 or col.ndim != 1 or crow.shape[0] == 0:
        raise ValueError(
            "crow must have shape (n + 1,) and col (nnz,): batch entries share one pattern; got "
            f"{tuple(crow.shape)} and {tuple(col.shape)}"
        )
    if crow.device != device or col.device != device:
        raise ValueError(
            f"crow and col must be on the values' device, {device}; got {crow.device} and "
            f"{col.device}"
        )


def native_pattern(crow: Tensor, col: Tensor) -> tuple[Tensor, Tensor]:
    """Contiguous, and of one dtype."""
    if crow.dtype != col.dtype:
        crow, col = crow.long(), col.long()
    return crow.contiguous(), col.contiguous()


def csr_matrix(
    crow: Tensor, col: Tensor, values: Tensor | None, batched: bool, adjoint: bool
) -> Matrix:
    nnz = col.shape[0]
    wide, stride = col.dtype == torch.int64, nnz if batched else 0
    indices = crow.data_ptr(), col.data_ptr()
    return Matrix(Format.CSR, adjoint, adjoint, wide, address(values), stride, *indices, nnz)
