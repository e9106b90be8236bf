"""Writing into a series, in place or into a copy. A plain tensor has no room for one."""

from typing import Any

import torch
from torch import Tensor

from torch_ttcg._taylor import registry
from torch_ttcg._taylor.registry import Rule, rule
from torch_ttcg._taylor.rules.operands import (
    Operand,
    aligned,
    all_lifted,
    axis,
    first_series,
    lifted,
    paired,
    plain,
    scaled,
)
from torch_ttcg._taylor.rules.shapes import index_items, sparing_last_axis
from torch_ttcg._taylor.series import Taylor


def _target(input: Operand) -> Tensor:
    if not isinstance(input, Taylor):
        # Not a TypeError: torch would swallow it, and `K += X` would leave K's aliases unchanged.
        raise RuntimeError(
            "cannot write a Taylor into a plain tensor: its higher coefficients would be lost. "
            "Start from K = X.new_zeros(shape), which is a series, or work out of place: "
            "K = K + X, or K = K.index_put((i, j), X, accumulate=True)."
        )
    return input.coeffs


def _source(value: Operand, input: Taylor) -> Tensor:
    """The coefficients of a value on its way into ``input``.

    They are a copy, because the order axis hides from torch that two views overlap.
    """
    like = first_series(input, value)
    if isinstance(value, Taylor):
        return value.coeffs.clone()
    return lifted(value, like, None if isinstance(value, Tensor) else input.dtype)


@rule("__setitem__")
def _setitem(input: Operand, index: Any, value: Operand) -> None:
    target, items = _target(input), index_items(index)
    target.movedim(0, -1)[sparing_last_axis(items)] = _source(value, input).movedim(0, -1)


@rule("copy_")
def _copy_(input: Operand, src: Operand, non_blocking: bool = False) -> Taylor:
    _target(input).copy_(aligned(_source(src, input), input.ndim), non_blocking)
    return input


rule("fill_")(lambda input, value: _copy_(input, value))
rule("zero_")(lambda input: _copy_(input, 0))


@rule("fill_diagonal_")
def _fill_diagonal_(input: Operand, fill_value: Operand) -> Taylor:
    if input.ndim != 2:
        raise ValueError(f"fill_diagonal_ needs a matrix; got shape {tuple(input.shape)}")
    _copy_(input.diagonal(), fill_value)
    return input


@rule("add_")
def _add_(input: Operand, other: Operand, *, alpha: Any = 1) -> Taylor:
    target, other = _target(input), scaled(other, alpha)
    if isinstance(other, Taylor):
        target.add_(aligned(_source(other, input), input.ndim))
    else:
        target[0].add_(other)
    return input


rule("sub_")(lambda input, other, *, alpha=1: _add_(input, other, alpha=-alpha))


def _in_place(name: str) -> Rule:
    def overwrite(input: Operand, *args: Any, **kwargs: Any) -> Taylor:
        target = _target(input)
        old = Taylor(target.clone())  # Autograd may keep it.
        result = registry.METHODS[name](old, *(old if x is input else x for x in args), **kwargs)
        if result.shape != input.shape or result.is_complex() > input.is_complex():
            raise RuntimeError(
                f"{name}_ cannot write a result of shape {tuple(result.shape)} and {result.dtype} "
                f"into a series of shape {tuple(input.shape)} and {input.dtype}"
            )
        target.copy_(result.coeffs)
        return input

    return overwrite


_OVERWRITING = """
    mul div floor_divide pow remainder neg reciprocal square addcmul addcdiv addmm lerp exp log sqrt
    rsqrt sin cos tanh sigmoid abs relu clamp clip clamp_min clamp_max masked_fill tril triu cumsum
"""
for _name in _OVERWRITING.split():
    rule(f"{_name}_")(_in_place(_name))
rule(Tensor.__ipow__)(_in_place("pow"))
rule(Tensor.__ifloordiv__)(_in_place("floor_divide"))
rule(Tensor.__itruediv__)(_in_place("div"))


def _both_ways(name: str) -> Any:
    """Register ``name`` and ``name_`` from a function that is given torch's method to call."""

    def register(write: Any) -> Any:
        def copying(input: Operand, *args: Any, **kwargs: Any) -> Taylor:
            like = first_series(input, *args, *kwargs.values())
            return Taylor(
                write(getattr(Tensor, name), Taylor(lifted(input, like)), *args, **kwargs)
            )

        def overwriting(input: Operand, *args: Any, **kwargs: Any) -> Taylor:
            _target(input)
            write(getattr(Tensor, f"{name}_"), input, *args, **kwargs)
            return input

        rule(name)(copying)
        rule(f"{name}_")(overwriting)
        return write

    return register


@_both_ways("index_put")
def _index_put(
    method: Any, input: Taylor, indices: Any, values: Operand, accumulate: bool = False
) -> Tensor:
    plain("an index", *indices)
    # The order axis goes last, where the values broadcast as they would without it.
    source = _source(values, input).movedim(0, -1)
    return method(input.coeffs.movedim(0, -1), tuple(indices), source, accumulate).movedim(-1, 0)


@_both_ways("index_add")
@_both_ways("index_copy")
def _index_write(
    method: Any, input: Taylor, dim: int, index: Tensor, source: Operand, *, alpha: Operand = 1
) -> Tensor:
    plain("index", index)
    source = _source(scaled(source, alpha), input)
    return method(input.coeffs, axis(dim, input.ndim), index, source)


@_both_ways("scatter_add")
@_both_ways("scatter")
def _scatter(
    method: Any, input: Taylor, dim: int, index: Tensor, src: Operand = None, *, value: Any = None
) -> Tensor:
    plain("index", index)
    index = index.expand(input.order + 1, *index.shape)
    source = _source(value if src is None else src, input)
    if source.ndim == 1:
        source = aligned(source, input.ndim).expand(index.shape)
    return method(input.coeffs, axis(dim, input.ndim), index, source)


@rule("scatter_reduce")
def _scatter_reduce(
    input: Operand, dim: int, index: Tensor, src: Operand, reduce: str, *, include_self: bool = True
) -> Taylor:
    if reduce not in ("sum", "mean"):
        raise registry.no_rule(f"scatter_reduce with reduce={reduce!r}")
    plain("index", index)
    target, source = all_lifted([input, src])
    index = index.expand(target.shape[0], *index.shape)
    dim = axis(dim, input.ndim)
    return Taylor(target.scatter_reduce(dim, index, source, reduce, include_self=include_self))


@rule("index_fill")
def _index_fill(input: Operand, dim: int, index: Tensor, value: Operand) -> Taylor:
    plain("dim or index", dim, index)
    mask = torch.zeros(input.shape, dtype=torch.bool, device=input.device)
    return Taylor(torch.where(mask.index_fill(dim, index, True), *paired(value, input)))


rule("index_fill_")(_in_place("index_fill"))
rule("scatter_reduce_")(_in_place("scatter_reduce"))
