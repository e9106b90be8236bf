"""Calls of the compiled recurrences, for the tests on the CPU and on CUDA."""

import torch

from torch_ttcg._ops import series as ops


def convolved(a, b):
    return torch.stack([(a[: k + 1] * b[: k + 1].flip(0)).sum(0) for k in range(len(a))])


def calls(a, b):
    return [
        (ops.leading, (a,)),
        (ops.product, (a, b)),
        (ops.quotient, (a, b)),
        (ops.chain, (a, b, b[0])),
        (ops.chain, (a, None, b[0])),
        (ops.power, (b, a[0], 0.5)),
        (ops.sine, (a, b[0], b[1], -1.0)),
        (ops.tangent, (a, b[0], b[1], -1.0)),
    ]


def operands(size, dtype):
    a, b = torch.rand(2, 5, size, dtype=dtype)
    a[:2, ::3] = 0
    b[0] += 2
    return a, b / 4
