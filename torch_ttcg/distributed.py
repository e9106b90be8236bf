"""Solves on several processes, with ``torch.distributed``: see docs/distributed.md."""

from torch_ttcg._distributed.operator import RowSharded

__all__ = ["RowSharded"]


def __dir__() -> list[str]:
    return __all__
