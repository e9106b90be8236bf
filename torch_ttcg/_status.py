"""How a solve ended: statuses, the ``info`` of the ``_ex`` forms, and what is raised."""

import dataclasses
import enum
from typing import Any

import torch
from torch import Tensor

METHODS = ("sequential", "recycle", "ttcg")
PRECONDITIONERS = (None, "jacobi", "amg", "lowrank", "callable")


class Code(enum.IntEnum):
    """An enum that can also be looked up by a tensor with one entry."""

    @classmethod
    def _missing_(cls, value: object) -> Any:
        return cls(int(value)) if isinstance(value, Tensor) else None


class Status(Code):
    """How one system ended. Of several things that happened to it, the highest is reported."""

    __module__ = "torch_ttcg"

    CONVERGED = 0
    ROUNDING_LIMITED = 1  # rtol is out of reach, but the corrections settled
    LOW_ACCURACY = 2  # the same, with a last correction above 0.1% of x
    STOPPED = 3  # by the callback
    MAXITER = 4
    ILL_CONDITIONED = 5
    BAD_PRECONDITIONER = 6
    NOT_POSITIVE_DEFINITE = 7
    NOT_SYMMETRIC = 8
    NON_FINITE = 9
    BAD_INDEX = 10  # only on CUDA: the CPU raises ValueError at once


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Info:
    """What became of each system: each column of each batch entry. A pytree."""

    __module__ = "torch_ttcg"

    status: Tensor
    iterations: Tensor
    products: Tensor
    residual: Tensor
    # Indices into METHODS and PRECONDITIONERS. A tensor, as compiled code chooses them as it runs.
    _choice: Tensor

    @property
    def converged(self) -> Tensor:
        return self.status < int(Status.STOPPED)

    @property
    def method(self) -> str:
        return METHODS[int(self._choice.reshape(-1)[0])]

    @property
    def preconditioner(self) -> str | None:
        return PRECONDITIONERS[int(self._choice.reshape(-1)[1])]

    def _shown(self) -> list[str]:
        counts = ["iterations", "products"]
        return ["method", "preconditioner", "converged", "status", *counts, "residual"]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._shown())
        return f"{type(self).__name__}({fields})"


torch.export.register_dataclass(Info, serialized_type_name="torch_ttcg.Info")


def make_info(report: Tensor, residual: Tensor, choice: Tensor, vector: bool, series: bool) -> Info:
    """From the solver's outputs, which always have an axis of columns and one of orders."""
    if vector:
        report, residual = report[..., 0], residual[..., 0]
    return Info(report[0], report[1], report[2], residual if series else residual[0], choice)


class ConvergenceError(torch.linalg.LinAlgError):
    """A system was not solved, or a search failed.

    ``info`` is a solve's ``Info``, which describes all the systems of the call, or the ``Result``
    at which ``minimize``, ``least_squares`` or ``root`` ended. It is None if there is neither.
    """

    __module__ = "torch_ttcg"

    def __init__(self, message: str, info: Any = None) -> None:
        super().__init__(message)
        self.info = info

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.info)


class AccuracyWarning(UserWarning):
    """Rounding limits a solution to about three digits, or fewer."""

    __module__ = "torch_ttcg"


class ConvergenceWarning(UserWarning):
    """An iteration ended without a solution.

    A solve with ``on_maxiter="warn"`` ran out of iterations, a search with ``on_failure="warn"``
    failed, or ``NewtonCG`` found no step that lowers the loss.
    """

    __module__ = "torch_ttcg"
