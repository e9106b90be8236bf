"""One call of a driver: check it, search beneath the transforms, and attach the derivatives."""

import contextlib
import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._callback import Action, as_action
from torch_ttcg._checks import check_count
from torch_ttcg._drivers import trees
from torch_ttcg._drivers.derivatives import as_constant, gradient
from torch_ttcg._drivers.implicit import Equation, Solution, path
from torch_ttcg._drivers.result import Result, Termination
from torch_ttcg._drivers.search.loop import search
from torch_ttcg._drivers.search.methods import Method
from torch_ttcg._drivers.search.points import Counts, Point, RootPoint
from torch_ttcg._drivers.search.stopping import newton_step
from torch_ttcg._engine.failures import user_stacklevel
from torch_ttcg._extras import require
from torch_ttcg._operators.closures import refuse_captures
from torch_ttcg._options import check_keywords
from torch_ttcg._precision import full_precision
from torch_ttcg._status import ConvergenceError, ConvergenceWarning
from torch_ttcg._taylor import Taylor
from torch_ttcg._torch.transforms import transformed

_CAUSES = {
    Termination.MAXITER: (
        "reached maxiter={iterations} with a {defect} of {error:.1e}. Raise maxiter, loosen tol, "
        "or rescale the unknowns."
    ),
    Termination.NON_FINITE: (
        "cannot start: the function or its gradient is not finite at x0. Start inside its domain, "
        "and look for NaN or infinity in params."
    ),
    Termination.STALLED: (
        "stalled after {iterations} steps with a {defect} of {error:.1e}: no step makes progress. "
        "There may be no solution nearby, or the function is not smooth there, or it is too "
        "badly scaled for its dtype. Try another x0, double precision or a looser tol."
    ),
}
_DERIVATIVE_OPTIONS = ("rtol", "maxiter", "preconditioner", "method", "on_maxiter")


@dataclasses.dataclass
class Settings:
    tol: float | None = None
    maxiter: int | None = None
    preconditioner: Any = None
    callback: Callable[[Result], Any] | None = None
    progress: bool = False
    on_failure: str = "raise"
    derivative_options: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"unknown option {unknown[0]!r}; expected one of {', '.join(known)}")
        return cls(**options)

    def __post_init__(self) -> None:
        tol, maxiter = self.tol, self.maxiter
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < float("inf")):
            raise ValueError(f"tol must be a finite number, at least 0; got {tol!r}")
        if maxiter is not None:
            check_count("maxiter", maxiter)
        for name in ("preconditioner", "callback"):
            if not ((value := getattr(self, name)) is None or callable(value)):
                raise TypeError(f"{name} must be callable, or None; got {value!r}")
        if self.on_failure not in ("raise", "warn", "ignore"):
            raise ValueError(
                f'on_failure must be "raise", "warn" or "ignore"; got {self.on_failure!r}'
            )
        for name in self.derivative_options or ():
            if name not in _DERIVATIVE_OPTIONS:
                raise ValueError(
                    f"derivative_options may hold {', '.join(_DERIVATIVE_OPTIONS)}; got {name!r}"
                )
        check_keywords(self.derivative_options or {})


@dataclasses.dataclass
class Run:
    """``kind`` says what ``function`` returns, and what is to become of it."""

    name: str
    kind: type[Point]
    method: type[Method]
    function: Callable[..., Any]
    settings: Settings

    def __call__(self, x0: Any, params: Any) -> Result:
        if not callable(self.function):
            raise TypeError(f"{self.name} needs a function; got {type(self.function).__name__}")
        (start, self._unravel), (arrays, self._refill) = trees.ravel(x0), trees.open_params(params)
        trees.check_real("x0", start.dtype)
        start, order = trees.constant_term(start).detach(), trees.order_in(arrays)
        tensors = [trees.constant_term(array) for array in arrays]
        equation = self._equation()
        self._is_differentiated = order is not None or Solution.is_needed(tuple(tensors))
        with full_precision(start.device):
            self._refuse_captures(start, tensors)
            x, doubt, value, *report = Solution.call(self._find, equation, start, *tensors)
            self._refuse_captures(x, tensors)
            if order is not None:
                x = path(equation, x, doubt, arrays, order)
                value = trees.as_series(self._objective(x, *arrays), order)
            elif self._is_differentiated:
                value = self._objective(x, *arrays)
        return Result(self._unravel(x), value, *report)

    def _output(self, x: Any, *arrays: Any) -> Any:
        output = self.function(self._unravel(x), *self._refill(arrays))
        if isinstance(output, Taylor) and not isinstance(x, Taylor):
            raise ValueError(f"the function of {self.name} has captured a Taylor: put it in params")
        if self.kind is Point:
            return trees.check_scalar("f", output)
        if not (isinstance(output, (Tensor, Taylor)) and output.ndim == 1):
            output = trees.ravel(output)[0]
        trees.check_real("the residual", output.dtype)
        if self.kind is RootPoint and output.shape != x.shape:
            raise ValueError(
                f"root needs as many equations as unknowns; got {len(output)} and {len(x)}. For "
                "other shapes, use least_squares."
            )
        return output if output.dtype == x.dtype else output.to(x.dtype)

    def _objective(self, x: Any, *arrays: Any) -> Any:
        output = self._output(x, *arrays)
        return output if self.kind is Point else (output * output).sum() / 2

    def _equation(self) -> Equation:
        options = {"preconditioner": self.settings.preconditioner}
        options |= self.settings.derivative_options or {}
        if self.kind is RootPoint:
            return Equation(self._output, False, options)
        return Equation(functools.partial(gradient, self._objective), True, options)

    def _refuse_captures(self, x: Tensor, tensors: list[Tensor]) -> None:
        if transformed() or torch.is_grad_enabled():
            refuse_captures(self._output, [x, *tensors], f"function of {self.name}", True)

    def _find(self, x0: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        settings, counts = self.settings, Counts()
        with torch.inference_mode(False), torch.no_grad(), self._observer(counts) as observe:
            constants = [as_constant(tensor) for tensor in tensors]

            def evaluate(x: Tensor) -> Point:
                with torch.enable_grad():
                    leaf = x.detach().requires_grad_()
                    output = self._output(leaf, *constants)
                if not counts.evaluations and not output.requires_grad and len(x):
                    raise ValueError(
                        f"the function of {self.name} does not depend on x, as far as autograd can "
                        "see. Keep to torch's functions, and do not detach x or call torch.tensor."
                    )
                return self.kind(x, [leaf], output, counts)

            method = self.method(evaluate, settings.preconditioner)
            limits = (settings.tol, settings.maxiter)
            point, status = search(method, evaluate(x0.clone()), counts, *limits, observe)
            fields, doubt = _fields(point, status, counts), torch.zeros_like(x0)
            if self._is_differentiated and status < Termination.STOPPED:
                doubt += 8 * point.epsilon * point.x
                doubt += newton_step(point, 1e-3, maxiter=10)[0] if point.error else 0
        if status in _CAUSES and settings.on_failure != "ignore":
            defect = "residual" if self.kind is RootPoint else "gradient"
            cause = _CAUSES[status].format(defect=defect, error=point.error, **vars(counts))
            if settings.on_failure == "raise":
                raise ConvergenceError(f"{self.name} {cause}", self._result(*fields))
            warnings.warn(f"{self.name} {cause}", ConvergenceWarning, user_stacklevel())
        return fields[0], doubt, *fields[1:]

    def _result(self, x: Tensor, *others: Tensor) -> Result:
        return Result(self._unravel(x), *others)

    @contextlib.contextmanager
    def _observer(self, counts: Counts) -> Iterator[Callable[[Point], bool]]:
        callback, bar = self.settings.callback, None
        if self.settings.progress:
            bar = require("tqdm.auto", "progress", "progress=True").tqdm(desc=self.name)

        def observe(point: Point) -> bool:
            if bar is not None:
                bar.set_postfix(value=point.value, error=point.error, refresh=False)
                bar.update()
            if callback is None:
                return False
            answer = callback(self._result(*_fields(point, Termination.STOPPED, counts)))
            return as_action(answer, (Action.CONTINUE, Action.STOP)) is Action.STOP

        with contextlib.nullcontext() if bar is None else bar:
            yield observe


def _fields(point: Point, status: Termination, counts: Counts) -> tuple[Tensor, ...]:
    """Those of a ``Result``, with a flat x."""
    x, integers = point.x, (int(status), counts.iterations, counts.evaluations, counts.products)
    reals = [x.new_tensor(real) for real in (point.value, point.error)]
    return x.clone(), *reals, *(torch.tensor(integer, device=x.device) for integer in integers)
