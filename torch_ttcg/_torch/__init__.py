"""Every private name of torch that the package uses. tests/test_torch.py pins each of them."""

from torch.utils import _pytree as pytree

__all__ = ["pytree"]
