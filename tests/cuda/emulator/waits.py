"""For CPU tensors, what ``torch.cuda.set_sync_debug_mode("error")`` is for CUDA ones."""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

_INDEXING = (torch.ops.aten.index, torch.ops.aten.index_put, torch.ops.aten.index_put_)
_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


def _refuse(what):
    raise RuntimeError(f"called a synchronizing operation: {what}")


def _waits(op, arguments):
    if op is torch.ops.aten.lift_fresh.default:  # a tensor from Python's numbers is a copy
        return True
    if op.overloadpacket in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(op.tags)


class _Watch(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        if _waits(op, arguments):
            _refuse(op)
        if op.namespace != "torch_ttcg":
            return op(*arguments, **keywords or {})
        with self:  # our ops are Python, which is watched too
            return op.redispatch(_KERNEL, *arguments, **keywords or {})


@contextlib.contextmanager
def no_waiting(controls):
    before = controls.waits
    with pytest.MonkeyPatch.context() as patch, _Watch():
        for name in ("tolist", "numpy", "cpu"):
            patch.setattr(torch.Tensor, name, lambda *_, name=name: _refuse(name))
        yield
    if controls.waits > before:
        _refuse("cudaStreamSynchronize")
