"""The base of our autograd Functions: right under every nesting of transforms, and cheap.

It leans on some private interfaces of torch, which tests/test_function.py pins.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

_LEGACY_VMAP_LEVELS = 64

_is_legacy_batched = torch._C._functorch.is_legacy_batchedtensor
_transforms_active = torch._C._are_functorch_transforms_active


class VmapInfo(NamedTuple):
    batch_size: int


def transformed() -> bool:
    """Whether a ``torch.func`` transform or a ``forward_ad`` level is active."""
    return _transforms_active() or forward_ad._current_level >= 0


class Function(torch.autograd.Function):
    """A Function in the ``setup_context`` style with a ``vmap`` rule. Run it with ``call``."""

    @staticmethod
    def is_needed(args: tuple[Any, ...]) -> bool:
        """Whether autograd or a transform may follow any of these arguments."""
        recording = torch.is_grad_enabled()
        return transformed() or any(
            isinstance(argument, Tensor)
            and ((recording and argument.requires_grad) or _is_legacy_batched(argument))
            for argument in args
        )

    @classmethod
    def call(cls, *args: Any) -> Any:
        """``apply``, less its cost where nothing is differentiated."""
        if not cls.is_needed(args):
            return cls.forward(*args)
        for argument in args:
            if isinstance(argument, Tensor) and _is_legacy_batched(argument):
                return cls._call_unbatched(argument, args)
        return cls.apply(*args)

    @classmethod
    def _call_unbatched(cls, batched: Tensor, args: tuple[Any, ...]) -> Any:
        """Send torch's older vmap (``is_grads_batched``, ``vectorize=True``) to our vmap rule.

        ``apply`` cannot see that such a tensor needs a gradient, and would drop its graph.
        """

        def unwrap(value: Any, level: int) -> Tensor | None:
            if not (isinstance(value, Tensor) and _is_legacy_batched(value)):
                return None
            # A tensor that is not mapped at this level is expanded to the size given: zero.
            unwrapped = torch._remove_batch_dim(value, level, 0, 0)
            return unwrapped if unwrapped.shape[0] else None

        level, size = next(
            (level, found.shape[0])
            for level in range(_LEGACY_VMAP_LEVELS)
            if (found := unwrap(batched, level)) is not None
        )
        unwrapped = [unwrap(argument, level) for argument in args]
        in_dims = tuple(None if value is None else 0 for value in unwrapped)
        inputs = [old if new is None else new for old, new in zip(args, unwrapped, strict=True)]
        outputs, out_dims = cls.vmap(VmapInfo(size), in_dims, *inputs)

        def wrap(output: Tensor, dim: int | None) -> Tensor:
            if dim is None:
                return output
            # Views of such a tensor need its mapped axis to come first in memory too.
            return torch._add_batch_dim(output.movedim(dim, 0).contiguous(), 0, level)

        if isinstance(outputs, Tensor):
            return wrap(outputs, out_dims)
        return tuple(wrap(*pair) for pair in zip(outputs, out_dims, strict=True))


def save(ctx: Any, *tensors: Tensor | None) -> None:
    """Save tensors for both modes, and ask for ``None`` in place of zero (co)tangents."""
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def tangent_rule(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``rule(ctx, saved, *tangents)`` a ``jvp`` that an outer ``jvp`` can differentiate.

    torch switches forward mode off inside ``jvp``, so nested derivatives of plain tensor code would
    silently be zero. We switch it back on, and strip this level's tangents from the saved tensors.
    """

    @functools.wraps(rule)
    def jvp(ctx: Any, *tangents: Any) -> Any:
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [None if tensor is None else _primal(tensor) for tensor in ctx.saved_tensors]
            return rule(ctx, saved, *tangents)

    return jvp


def _primal(tensor: Tensor) -> Tensor:
    differentiable = tensor.is_floating_point() or tensor.is_complex()
    return forward_ad.unpack_dual(tensor, level=0).primal if differentiable else tensor


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch autocast off, so that products inside a solve keep the solver's dtype."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        with torch.autocast(device.type, enabled=False):
            yield
    else:
        yield
