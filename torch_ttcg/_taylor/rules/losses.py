"""The loss functions of ``torch.nn.functional``."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_ttcg._taylor import scopes
from torch_ttcg._taylor.registry import Rule, by_keyword, no_rule, rule
from torch_ttcg._taylor.rules.operands import Operand


def _loss(function: Any) -> Any:
    """Register a loss that takes ``reduction``, but not the two flags that it replaced."""

    def register(loss: Rule) -> Rule:
        def apply(size_average: Any = None, reduce: Any = None, **kwargs: Any) -> Any:
            if size_average is not None or reduce is not None:
                raise no_rule(f"{function.__name__} with size_average or reduce")
            return loss(**kwargs)

        rule(function)(by_keyword(function, apply))
        return loss

    return register


def _reduced(losses: Operand, reduction: str, count: Operand = None) -> Operand:
    if reduction not in ("none", "sum", "mean"):
        raise ValueError(f"reduction must be 'none', 'sum' or 'mean'; got {reduction!r}")
    if reduction == "mean":
        return losses.mean() if count is None else losses.sum() / count
    return losses.sum() if reduction == "sum" else losses


def _weighted(losses: Operand, weight: Operand) -> Operand:
    return losses if weight is None else losses * weight


@_loss(F.mse_loss)
def _mse(input: Operand, target: Operand, reduction: str, weight: Operand = None) -> Operand:
    count = None if weight is None else weight.sum()
    return _reduced(_weighted((input - target).square(), weight), reduction, count)


def _l1(input: Operand, target: Operand, reduction: str, weight: Operand = None) -> Operand:
    count = None if weight is None else weight.sum()
    return _reduced(_weighted((input - target).abs(), weight), reduction, count)


@_loss(F.l1_loss)
def _l1_loss(input: Operand, target: Operand, reduction: str, weight: Operand = None) -> Operand:
    if weight is None and not torch.compiler.is_dynamo_compiling():
        weight = scopes.arguments_of(F.l1_loss).get("weight")  # torch forgets to pass it on.
    return _l1(input, target, reduction, weight)


@_loss(F.huber_loss)
def _huber(
    input: Operand, target: Operand, reduction: str, delta: float, weight: Operand = None
) -> Operand:
    gap = (input - target).abs()
    losses = torch.where(gap < delta, gap.square() / 2, delta * (gap - delta / 2))
    return _reduced(_weighted(losses, weight), reduction)


@_loss(F.smooth_l1_loss)
def _smooth_l1(input: Operand, target: Operand, reduction: str, beta: float) -> Operand:
    return _huber(input, target, reduction, beta) / beta if beta else _l1(input, target, reduction)


@_loss(F.binary_cross_entropy)
def _binary(input: Operand, target: Operand, weight: Operand, reduction: str) -> Operand:
    def log(p: Operand) -> Operand:  # torch clamps it at -100.
        zero = p <= 0
        return p.masked_fill(zero, 1).log().masked_fill(zero, -100).clamp_min(-100)

    losses = (target - 1) * log(1 - input) - target * log(input)
    return _reduced(_weighted(losses, weight), reduction)


@_loss(F.binary_cross_entropy_with_logits)
def _binary_with_logits(
    input: Operand, target: Operand, weight: Operand, reduction: str, pos_weight: Operand
) -> Operand:
    positive = _weighted(target * F.logsigmoid(input), pos_weight)
    return _reduced(_weighted((target - 1) * F.logsigmoid(-input) - positive, weight), reduction)


@_loss(F.kl_div)
def _kl_div(input: Operand, target: Operand, reduction: str, log_target: bool) -> Operand:
    losses = (
        target.exp() * (target - input) if log_target else target.xlogy(target) - target * input
    )
    if reduction == "batchmean":
        return losses.sum() / (input.shape[0] if input.ndim else 1)
    return _reduced(losses, reduction)


def _classes_last(x: Operand) -> Operand:
    return x.movedim(min(x.ndim - 1, 1), -1)


@_loss(F.nll_loss)
def _nll(
    input: Operand,
    target: Tensor,
    weight: Operand,
    ignore_index: int,
    reduction: str,
    label_smoothing: float = 0.0,
) -> Operand:
    scores = _weighted(_classes_last(input), weight)
    if target.shape != scores.shape[:-1]:
        raise ValueError(
            f"target must have shape {tuple(scores.shape[:-1])}; got {tuple(target.shape)}"
        )
    ignored = target == ignore_index
    labels = target.masked_fill(ignored, 0)
    losses = -scores.gather(-1, labels[..., None])[..., 0]
    if label_smoothing:
        losses = (1 - label_smoothing) * losses - label_smoothing * scores.mean(-1)
    count = (~ignored if weight is None else weight[labels] * ~ignored).sum()
    return _reduced(losses.masked_fill(ignored, 0), reduction, count)


@_loss(F.cross_entropy)
def _cross_entropy(
    input: Operand,
    target: Operand,
    weight: Operand,
    ignore_index: int,
    reduction: str,
    label_smoothing: float,
) -> Operand:
    logs = input.log_softmax(min(input.ndim - 1, 1))
    if not target.is_floating_point():
        return _nll(logs, target, weight, ignore_index, reduction, label_smoothing)
    if target.shape != input.shape:
        raise ValueError(
            f"probabilities must have the input's shape {tuple(input.shape)}; "
            f"got {tuple(target.shape)}"
        )
    logs, target = _classes_last(logs), _classes_last(target)
    target = (1 - label_smoothing) * target + label_smoothing / logs.shape[-1]
    return _reduced(-_weighted(logs * target, weight).sum(-1), reduction)
