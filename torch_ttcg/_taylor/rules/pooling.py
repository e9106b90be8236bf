"""Max pooling, one axis at a time, so that ties are broken as in ``max``."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_ttcg._taylor.registry import Rule, rule
from torch_ttcg._taylor.rules.operands import Operand, fixed

# From an axis (counted from the back), its length and the number of windows along it, to the
# positions in each window. A window may repeat a position.
_Windows = Callable[[int, int, int], Tensor]


def _pool(x: Operand, counts: torch.Size, windows: _Windows, return_indices: bool) -> Any:
    lengths = x.shape[-len(counts) :]
    origin = torch.arange(math.prod(lengths), device=x.device).view(lengths).expand(x.shape)
    for dim in range(-1, -len(counts) - 1, -1):
        positions = windows(dim, lengths[dim], counts[dim]).to(x.device)
        x, choice = x.movedim(dim, -1)[..., positions].max(-1)
        x = x.movedim(-1, dim)
        if return_indices:
            chosen = origin.movedim(dim, -1)[..., positions].gather(-1, choice[..., None])
            origin = chosen[..., 0].movedim(-1, dim)
    return (x.contiguous(), origin.contiguous()) if return_indices else x.contiguous()


def _along(option: Any, dim: int) -> int:
    return option if isinstance(option, int) else option[dim % len(option)]


def _max_pool(function: Any, spatial: int, always_indices: bool) -> Rule:
    def apply(
        input: Operand,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        dilation: Any = 1,
        ceil_mode: bool = False,
        return_indices: bool = False,
    ) -> Any:
        def windows(dim: int, length: int, count: int) -> Tensor:
            starts = torch.arange(count) * _along(stride or kernel_size, dim) - _along(padding, dim)
            step = _along(dilation, dim)
            positions = starts[:, None] + torch.arange(_along(kernel_size, dim)) * step
            first = torch.where(starts < 0, starts % step, starts)[:, None]
            return torch.where((positions >= 0) & (positions < length), positions, first)

        plain = function(fixed(input), kernel_size, stride, padding, dilation, ceil_mode)
        return _pool(input, plain.shape[-spatial:], windows, return_indices or always_indices)

    return apply


def _adaptive_windows(dim: int, length: int, count: int) -> Tensor:
    edges = torch.arange(count + 1) * length
    first, last = edges[:-1, None] // count, (edges[1:, None] - 1) // count
    return torch.minimum(first + torch.arange(length // count + 2), last)


def _adaptive_max_pool(function: Any, spatial: int, always_indices: bool) -> Rule:
    def apply(input: Operand, output_size: Any, return_indices: bool = False) -> Any:
        counts = function(fixed(input), output_size).shape[-spatial:]
        return _pool(input, counts, _adaptive_windows, return_indices or always_indices)

    return apply


for _spatial in (1, 2, 3):
    for _family, _prefix in ((_max_pool, "max"), (_adaptive_max_pool, "adaptive_max")):
        _name = f"{_prefix}_pool{_spatial}d"
        _function = getattr(F, _name)
        rule(_function)(_family(_function, _spatial, False))
        rule(getattr(F, f"{_name}_with_indices"))(_family(_function, _spatial, True))
