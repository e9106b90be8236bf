"""The activation functions of ``torch.nn.functional``, by composition."""

import math
from typing import Any

import torch
from torch.nn import functional as F

from torch_ttcg._taylor.registry import Rule, by_keyword, rule
from torch_ttcg._taylor.rules.elementary import softplus
from torch_ttcg._taylor.rules.operands import Operand, fixed
from torch_ttcg._taylor.rules.piecewise import relu, where
from torch_ttcg._taylor.rules.reductions import log_softmax, softmax
from torch_ttcg._taylor.series import Taylor

# The constants that torch.nn.SELU documents.
_SELU_ALPHA = 1.6732632423543772848170429916717
_SELU_SCALE = 1.0507009873554804934193349852946


def rule_with_inplace(function: Any, formula: Rule) -> None:
    """Register a formula for a function whose last argument is the ``inplace`` flag."""

    def apply(input: Operand, inplace: bool, **options: Any) -> Taylor:
        if inplace:
            return input.copy_(formula(input.clone(), **options))
        return formula(input, **options)

    rule(function)(by_keyword(function, apply))


def _elu(input: Operand, alpha: float, width: float = 1.0) -> Taylor:
    positive = input > 0
    return where(positive, input, alpha * (input.masked_fill(positive, 0) / width).expm1())


def _leaky_relu(input: Operand, negative_slope: Operand) -> Taylor:
    return where(input > 0, input, input * negative_slope)


def _hardsigmoid(input: Operand) -> Taylor:
    return (input + 3).clamp(0, 6) / 6


for _function, _formula in {
    F.relu: relu,
    F.relu6: lambda x: x.clamp(0, 6),
    F.leaky_relu: _leaky_relu,
    F.elu: _elu,
    F.celu: lambda x, alpha: _elu(x, alpha, alpha),
    F.selu: lambda x: _SELU_SCALE * _elu(x, _SELU_ALPHA),
    F.silu: lambda x: x * x.sigmoid(),
    F.mish: lambda x: x * softplus(x).tanh(),
    F.hardtanh: lambda x, min_val, max_val: x.clamp(min_val, max_val),
    F.hardsigmoid: _hardsigmoid,
    F.hardswish: lambda x: x * _hardsigmoid(x),
    F.threshold: lambda x, threshold, value: where(x <= threshold, value, x),
}.items():
    rule_with_inplace(_function, _formula)  # type: ignore[arg-type]

rule(F.logsigmoid)(lambda input: -softplus(-input))
rule(F.softsign)(lambda input: input / (1 + input.abs()))
rule(F.tanhshrink)(lambda input: input - input.tanh())


@rule("prelu")
def _prelu(input: Operand, weight: Operand) -> Taylor:
    return _leaky_relu(input, weight.reshape([-1] + [1] * (input.ndim - 2) if input.ndim else []))


@rule(F.softplus)
def _softplus(input: Operand, beta: float = 1.0, threshold: float = 20.0) -> Taylor:
    return where(fixed(input) * beta > threshold, input, softplus(input * beta) / beta)


@rule(F.gelu)
def _gelu(input: Operand, approximate: str = "none") -> Taylor:
    if approximate == "none":
        return input * torch.special.ndtr(input)
    if approximate != "tanh":
        raise ValueError(f"approximate must be 'none' or 'tanh'; got {approximate!r}")
    return input * (math.sqrt(8 / math.pi) * (input + 0.044715 * input**3)).sigmoid()


@rule(F.glu)
def _glu(input: Operand, dim: int = -1) -> Taylor:
    value, gate = input.unflatten(dim, (2, -1)).unbind(dim % input.ndim)
    return value * gate.sigmoid()


def _with_implicit_dim(function: Rule) -> Rule:
    def apply(
        input: Operand, dim: int | None = None, _stacklevel: int = 3, dtype: Any = None
    ) -> Any:
        return function(input, int(input.ndim not in (0, 1, 3)) if dim is None else dim, dtype)

    return apply


rule(F.softmax)(_with_implicit_dim(softmax))
rule(F.softmin)(_with_implicit_dim(lambda x, dim, dtype: softmax(-x, dim, dtype)))
rule(F.log_softmax)(_with_implicit_dim(log_softmax))
