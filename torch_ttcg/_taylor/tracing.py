"""Three faults of ``torch.compile`` that would silently give wrong series, and their remedies.

It turns ``series op tensor`` into the tensor's reflected method, and never calls the series' own.
This file holds our uses of its private interfaces; tests/series/test_compile.py pins them.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._dynamo import eval_frame
from torch._dynamo.symbolic_convert import InstructionTranslator
from torch._dynamo.types import FrameAction, FrameExecStrategy
from torch._dynamo.variables import builtin

# It knows no reflection of @, swaps the operands all the same, and so would compile X @ W as W @ X.
for _operator in (operator.matmul, operator.imatmul):
    getattr(builtin, "BUILTIN_TO_TENSOR_RFN_MAP", {}).setdefault(_operator, Tensor.__rmatmul__)

_IN_PLACE_METHODS: dict[Any, str] = {
    Tensor.add: "add_",
    Tensor.__rsub__: "sub_",
    Tensor.mul: "mul_",
    Tensor.__rtruediv__: "div_",
    Tensor.__rpow__: "pow_",
    Tensor.__rmod__: "remainder_",
}
_IN_PLACE_OPERATORS = range(13, 26)  # CPython's NB_INPLACE_ADD to NB_INPLACE_XOR.


@torch.compiler.assume_constant_result
def in_place_method(function: Any) -> str | None:
    """For a traced ``__torch_function__``: the method that its caller meant by ``X += tensor``.

    It arrives as ``tensor + X``, which would leave the views of X unchanged.
    """
    if function not in _IN_PLACE_METHODS:
        return None
    tracer: Any = InstructionTranslator.current_tx().output.current_tx
    step = tracer.parent.current_instruction
    if step.opname == "BINARY_OP":
        in_place = step.arg in _IN_PLACE_OPERATORS
    else:
        in_place = step.opname.startswith("INPLACE_")  # Python 3.10
    return _IN_PLACE_METHODS[function] if in_place else None


def only_inlined(dispatcher: Callable[..., Any]) -> Callable[..., Any]:
    """Have a function traced with its caller or else run eagerly, with all that it calls.

    Compiled on its own after a graph break, it would reuse one operation's graph for another.
    """
    eager = FrameExecStrategy(FrameAction.SKIP, FrameAction.SKIP)
    eval_frame.set_code_exec_strategy(dispatcher.__code__, eager)
    return dispatcher
