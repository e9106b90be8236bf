"""``Solver``: checks the arguments, runs the Function with its set-up, and wraps the result."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_ttcg import _nullspace, _operands
from torch_ttcg._autograd.graphs import runner
from torch_ttcg._distributed.operator import together
from torch_ttcg._engine.solve import Call
from torch_ttcg._operators.convert import collectively, constant_term
from torch_ttcg._options import Options, checked_options
from torch_ttcg._preconditioners import given
from torch_ttcg._set_up import new_handle
from torch_ttcg._status import Info, make_info
from torch_ttcg._taylor import Taylor
from torch_ttcg._torch.dynamo import only_inlined
from torch_ttcg._torch.transforms import Moment, now

_KEYWORDS: tuple[str, ...] = (
    "rtol",
    "atol",
    "maxiter",
    "preconditioner",
    "method",
    "callback",
    "on_maxiter",
)
_KEYWORDS += ("xtol", "nullspace", "derivative_options")


class Solver:
    """Solves with one A many times, and sets up once: see docs/solver.md.

    Results and derivatives are those of ``solve(A, b)``, for A as it was last given.

    Args:
        A: as for ``solve``; or a list of coefficients, as for ``taylor_solve``.
        options: ``solve``'s keywords, but for ``x0``.
    """

    __module__ = "torch_ttcg"
    _handle: Tensor | None = None
    _updated: Moment | None = None

    @only_inlined
    def __init__(
        self,
        A: Any,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        maxiter: int | None = None,
        preconditioner: Any = "auto",
        method: str = "auto",
        callback: Callable[..., Any] | None = None,
        on_maxiter: str = "raise",
        xtol: float | None = None,
        nullspace: str | Tensor | Taylor | None = None,
        derivative_options: Mapping[str, Any] | None = None,
    ) -> None:
        keywords = (rtol, atol, maxiter, preconditioner, method, callback, on_maxiter)
        self._configure(A, *keywords, xtol, nullspace, derivative_options)
        self._take(A, refresh=False)

    def solve(self, b: Tensor | Taylor, x0: Tensor | Taylor | None = None) -> Any:
        """``solve(A, b, x0=x0)``."""
        return self._solve(b, x0, (), True)

    def solve_ex(self, b: Tensor | Taylor, x0: Tensor | Taylor | None = None) -> tuple[Any, Info]:
        """``solve_ex(A, b, x0=x0)``."""
        return self._solve(b, x0, (), False)

    def taylor_solve(self, b: Any, order: int, x0: Tensor | Taylor | None = None) -> Taylor:
        """``taylor_solve(A, b, order, x0=x0)``."""
        return self._solve(b, x0, (order,), True)

    def taylor_solve_ex(
        self, b: Any, order: int, x0: Tensor | Taylor | None = None
    ) -> tuple[Taylor, Info]:
        """``taylor_solve_ex(A, b, order, x0=x0)``."""
        return self._solve(b, x0, (order,), False)

    def update(self, A: Any) -> "Solver":
        """Take a new A, and return the solver. What depends on the pattern alone is kept.

        A preconditioner object is replaced by its own ``update(A)``. The backward passes of earlier
        solves keep the matrix and the set-up that they had.
        """
        self._take(A, refresh=True)
        self._updated = None if torch.compiler.is_compiling() else now()
        return self

    def __repr__(self) -> str:
        pairs = zip(Options._fields, self._options, Options(), strict=True)
        changed = "".join(f", {name}={value!r}" for name, value, usual in pairs if value != usual)
        return f"Solver(shape={self._shape}{changed})".replace("'none'", "None")

    def __getstate__(self) -> dict[str, Any]:
        """Plain names only, so that a pickle outlives changes to the private classes."""
        options = self._options._replace(preconditioner=self._preconditioner)._asdict()
        options |= {"callback": self._callback, "nullspace": self._nullspace}
        options["derivative_options"] = self._options.derivative_options()
        return {"A": self._A, "shape": self._shape, **{k: options[k] for k in _KEYWORDS}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._configure(state["A"], *(state.get(name) for name in _KEYWORDS))
        self._shape, self._handle = state["shape"], new_handle(None, (), lasting=True)

    @only_inlined
    def _configure(self, A: Any, *keywords: Any) -> None:
        rtol, atol, maxiter, preconditioner, method, callback, on_maxiter = keywords[:7]
        xtol, self._nullspace, derivative_options = keywords[7:]
        try:
            name = given.name_of(preconditioner)
            self._options = checked_options(
                method, name, rtol, atol, maxiter, on_maxiter, xtol, derivative_options
            )
            if self._nullspace is not None:
                _nullspace.check_kind(self._nullspace)
            if callback is not None and not callable(callback):
                kind = type(callback).__name__
                raise TypeError(f"callback must be a function of the state; got {kind}")
        except (TypeError, ValueError):
            with collectively(A, None):  # tells any other processes
                raise
        self._A, self._preconditioner, self._callback = A, preconditioner, callback

    @only_inlined
    def _take(self, A: Any, refresh: bool) -> None:
        """If this raises, the solver stays as it was."""
        with collectively(A, "Solver"):
            matrix, preconditioner = constant_term(A), self._preconditioner
            if refresh:
                preconditioner = given.updated(preconditioner, A, matrix)
        sources = [*matrix.tensors, *getattr(preconditioner, "_built", ())]
        self._handle = new_handle(self._handle, sources, lasting=True)
        self._A = list(A) if isinstance(A, list) else A
        self._preconditioner, self._shape = preconditioner, tuple(matrix.shape)

    @only_inlined
    def _solve(self, rhs: Any, guess: Any, given_order: tuple[Any, ...], check: bool) -> Any:
        with together(self._A, rhs) as origin:
            if not torch.compiler.is_compiling() and self._updated and torch.is_grad_enabled():
                _refuse_replay(self._updated, now().running_node)
            A, b, x0, shape, order, vector, dtype = _operands.prepare(
                self._A, rhs, guess, given_order
            )
            largest, series = None if dtype is None else torch.finfo(dtype).max, order is not None
            own = self._options  # `_replace` is slower, which a tiny solve feels
            first = (order or 0, *own[1:7], check, largest, "solve", vector, series)
            options = Options(*first, *own[12:])
            call = Call(options, given.as_object(self._preconditioner, shape), self._callback)
            call.origin, moving = origin, None
            for matrix in A:
                call.has_matvec |= matrix is not None and not matrix.is_stored
            if self._nullspace is not None:
                call.nullspace, moving = _nullspace.prepare(self._nullspace, A[0], b, order)
                b = _nullspace.project(b, moving)
            x, report, measures, choice = runner(A, b, call)(A, b, x0, self._handle, call)
            if moving is not None:
                x = _nullspace.project(x, moving)

        x = x if dtype is None else x.to(dtype)
        if series:
            result: Any = Taylor(x.squeeze(-1) if vector else x)
        else:
            result = x.view(*x.shape[1:-1]) if vector else x.squeeze(0)
        return result if check else (result, make_info(report, measures, choice, vector, series))


def _refuse_replay(updated: Moment, node: int | None) -> None:
    """A checkpoint repeats a solve in the backward pass, and would get a later matrix."""
    if node is not None and node != updated.running_node and node < updated.next_node:
        raise RuntimeError(
            "a backward pass is repeating a solve, as torch.utils.checkpoint does, but the Solver "
            "has been updated since. Call solver.update(A) inside the checkpointed function, "
            "before the solve."
        )


class UsedOnce(Solver):
    """It has no handle, so only the derivatives of its solve share the set-up."""

    __init__ = Solver._configure
