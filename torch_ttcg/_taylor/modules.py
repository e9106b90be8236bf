"""Running a module whose parameters are series."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_ttcg._taylor.series import Taylor


def functional_call(
    module: nn.Module,
    parameters_and_buffers: Mapping[str, Taylor | Tensor],
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """``torch.func.functional_call``, which itself refuses series. Tied weights stay tied."""
    slots = {
        f"{prefix}.{name}".lstrip("."): (store, name, tensor)
        for prefix, part in module.named_modules(remove_duplicate=False)
        for store in (part._parameters, part._buffers)
        for name, tensor in store.items()
        if tensor is not None
    }
    replacements: dict[int, Any] = {}
    for path, value in parameters_and_buffers.items():
        if path not in slots:
            raise ValueError(f"the module has no parameter or buffer {path!r}")
        if replacements.setdefault(id(slots[path][2]), value) is not value:
            raise ValueError(
                f"{path!r} is tied to another parameter, which was given another value"
            )
    try:
        for store, name, tensor in slots.values():
            store[name] = replacements.get(id(tensor), tensor)
        return module(*(args if isinstance(args, tuple) else (args,)), **(kwargs or {}))
    finally:
        for store, name, tensor in slots.values():
            if id(tensor) in replacements:
                store[name] = tensor
