"""Every rank draws the same whole problem, solves its share, and compares with a direct solve."""

import functools
import inspect

import torch
import torch.distributed as dist

import torch_ttcg as ttcg
from tests.systems import laplacian

N = 12
SPLITS = {
    "two": (5, 7),
    "two_with_empty": (0, 12),
    "three": (6, 1, 5),
    "three_with_empty": (8, 0, 4),
}


def on_every_rank(test):
    """The test runs on as many ranks as its `split` has shares, or on three."""

    @functools.wraps(test)
    def send(group, **arguments):
        size = len(SPLITS[arguments["split"]]) if "split" in arguments else 3
        group.run(test, size, arguments)

    assert "group" in inspect.signature(test).parameters
    return send


class Share:
    """This rank's part of a problem with these numbers of rows on each rank."""

    def __init__(self, group, sizes=SPLITS["three_with_empty"]):
        self.group, self.rank = group, dist.get_rank(group)
        start = sum(sizes[: self.rank])
        self.rows = slice(start, start + sizes[self.rank])

    def arrays(self, matrix, pattern=None):
        if pattern is None:
            pattern = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(0)
        row, col = pattern[self.rows].nonzero().T
        crow = torch.nn.functional.pad(pattern[self.rows].sum(1).cumsum(0), (1, 0))
        return crow, col, matrix[..., row + self.rows.start, col]

    def matrix(self, matrix, pattern=None):
        return ttcg.distributed.RowSharded(*self.arrays(matrix, pattern), self.group)

    def __call__(self, x):
        return x[..., self.rows, :]

    def total(self, tensor):
        """The sum over the ranks."""
        tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(tensor, group=self.group)
        return tensor


def problem(dtype=torch.float64):
    """A0 on a grid; an A1 whose pattern is another, and not symmetric; two coefficients of b."""
    A0 = laplacian(4, 3, dtype=dtype)
    if dtype.is_complex:
        A0 = A0 + 0.2j * (A0.triu(1) - A0.tril(-1))
    A1 = torch.randn(N, N, dtype=dtype) * (torch.rand(N, N) < 0.2)
    return A0, A1, torch.randn(2, N, 2, dtype=dtype)
