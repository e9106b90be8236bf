"""Log-determinants by stochastic Lanczos quadrature.

For a preconditioner P = C C^H and a probe z with covariance P, C^-1 z is white noise. With
w = P^-1 z, and T the Lanczos matrix of preconditioned CG on A x = z,

    log det A = log det P + E[(z^H w) (log T)_11],    d log det A = tr(A^-1 dA) = E[w^H dA x].

The second holds for a fixed z and w whatever A is, so differentiating x again gives unbiased
higher derivatives, and a Taylor solve gives the series.
"""

import contextlib
import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._auto.determinant import choose
from torch_ttcg._autograd.function import solve_series
from torch_ttcg._checks import check_count, check_square
from torch_ttcg._drivers.quadrature import log_quadrature
from torch_ttcg._engine import solve as engine
from torch_ttcg._engine.op import empty_result
from torch_ttcg._function import Function, VmapInfo, save, tangent_rule
from torch_ttcg._operators.base import Coefficient, convolve, pad_orders
from torch_ttcg._operators.convert import coefficients, order_of
from torch_ttcg._operators.dtypes import empty_like_matrix
from torch_ttcg._operators.matrix_free import check_result
from torch_ttcg._ops.library import DTYPE_CODES
from torch_ttcg._options import Options, checked_options, default_maxiter
from torch_ttcg._precision import full_precision
from torch_ttcg._preconditioners.base import KINDS, Preconditioner
from torch_ttcg._preconditioners.cholesky import Cholesky
from torch_ttcg._preconditioners.given import as_object, name_of
from torch_ttcg._preconditioners.jacobi import Jacobi
from torch_ttcg._set_up import new_handle
from torch_ttcg._status import Info, encode_choice, make_info
from torch_ttcg._taylor import Taylor
from torch_ttcg._torch.transforms import transformed

_MOST_ROUNDING = 1e-3  # in a factor's log-determinant, above which the probes check and correct it
_TRACE_ENTRIES = 2**20  # of all probes together, unless maxiter asks for more

_NOT_FROM_SOLVE = {
    "method": "the estimate is read from the coefficients of plain CG",
    "x0": "the estimate needs each probe's iteration to start from zero",
    "atol": "the probes are random, so only rtol has a meaning",
    "callback": "to stop or steer the probes' solves would bias the estimate",
    "xtol": "the estimate's error is in the probes' residuals, which rtol bounds",
    "nullspace": "a singular matrix has no logarithm of its determinant",
    "derivative_options": "the derivatives start from the probes' own solves",
}
# Options that ask for what happens anyway, so that one dict can serve `solve` too.
_AS_IT_IS = {
    ("method", "auto"),
    ("method", "sequential"),
    ("x0", None),
    ("atol", 0),
    *((name, None) for name in ("callback", "xtol", "nullspace", "derivative_options")),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogdetInfo(Info):
    """The ``Info`` of the probes' solves, each ``(*batch, probes)``, and the estimate's spread.

    Attributes:
        samples: each probe's estimate, differentiable. The result is their mean on the last axis.
        stderr: its standard error, ``(*batch,)``. A series puts the order axis first.
    """

    __module__ = "torch_ttcg"

    samples: Any
    stderr: Tensor

    def _shown(self) -> list[str]:
        return [*super()._shown(), "stderr"]


torch.export.register_dataclass(LogdetInfo, serialized_type_name="torch_ttcg.LogdetInfo")


def logdet(
    A: Any,
    probes: int = 32,
    generator: torch.Generator | None = None,
    *,
    preconditioner: Any = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    on_maxiter: str = "raise",
    like: Tensor | None = None,
    **refused: Any,
) -> Any:
    """An unbiased estimate of log det A, with unbiased derivatives: ``(*batch,)``.

    Args:
        A: a positive definite operator, as for ``solve``. If it holds a ``Taylor``, so does this.
        probes: the number of random vectors. The error falls with its square root.
        generator: their source; by default torch's global one.
        preconditioner: ``"jacobi"``, ``"lowrank"``, ``"cholesky"``, an object that has ``logdet``
            and ``sample``, or None. The closer it is to A, the smaller the error, and with a factor
            the value is exact. ``"auto"`` takes one where that is the cheaper way; otherwise
            ``"lowrank"`` for a dense A, and ``"jacobi"`` if the diagonal is known.
        rtol: of the probes' solves; 1e-6 in double precision and 1e-4 in single.
        maxiter, on_maxiter: as for ``solve``.
        like: a tensor with the dtype and device of a ``MatrixFree``, if its params do not show it.
    """
    _refuse(refused)
    return _estimate(A, probes, generator, True, preconditioner, rtol, maxiter, on_maxiter, like)[0]


def logdet_ex(
    A: Any,
    probes: int = 32,
    generator: torch.Generator | None = None,
    *,
    preconditioner: Any = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    on_maxiter: str = "raise",
    like: Tensor | None = None,
    **refused: Any,
) -> tuple[Any, LogdetInfo]:
    """``logdet``, with ``info.stderr``; and ``info.converged`` in place of ``ConvergenceError``."""
    _refuse(refused)
    return _estimate(A, probes, generator, False, preconditioner, rtol, maxiter, on_maxiter, like)


def _refuse(keywords: dict[str, Any]) -> None:
    for name, value in keywords.items():
        if isinstance(value, (str, int, float, type(None))) and (name, value) in _AS_IT_IS:
            continue
        if name in _NOT_FROM_SOLVE:
            raise TypeError(f"logdet takes no {name}, unlike solve: {_NOT_FROM_SOLVE[name]}")
        raise TypeError(
            f"unknown option {name!r}; logdet takes probes, generator, preconditioner, rtol, "
            "maxiter, on_maxiter and like"
        )


@torch.compiler.disable
def _estimate(
    A: Any,
    probes: int,
    generator: torch.Generator | None,
    check: bool,
    preconditioner: Any,
    rtol: float | None,
    maxiter: int | None,
    on_maxiter: str,
    like: Tensor | None,
) -> tuple[Any, LogdetInfo]:
    if not (generator is None or isinstance(generator, torch.Generator)):
        raise TypeError(
            f"generator must be like torch.Generator().manual_seed(0), or None; got {generator!r}"
        )
    order = order_of(A)
    first, *higher = coefficients(A, order or 0)
    like = _check(first, probes, like)
    if rtol is None:
        rtol = 1e-6 if like.dtype.to_real() == torch.float64 else 1e-4
    options = checked_options("sequential", "none", rtol, 0.0, maxiter, on_maxiter, math.inf)
    options = options._replace(check=check)
    form, rank = first.with_tensors(()), len(first.shape) - 2
    job = _Job(form, rank, like, int(probes), generator, preconditioner, options)

    with full_precision(like.device):
        if transformed() or torch.is_grad_enabled():
            for matrix in (first, *higher):
                matrix.refuse_captures(like)
        handle = new_handle(None, [like], lasting=False)
        job.is_differentiated = order is not None or _Samples.is_needed(tuple(first.tensors))
        samples, z, w, x, report, measures, choice = _Samples.call(job, handle, *first.tensors)
        if order is not None:
            samples = Taylor([samples, *_higher_samples(job, [first, *higher], z, w, x, handle)])
    values = (samples if order is None else samples.coeffs).detach()
    spread = (values - values.mean(-1, keepdim=True)).square().sum(-1)
    stderr = (spread / (probes * (probes - 1))).sqrt()
    if isinstance(job.built, Cholesky):  # the probes then agree, but for rounding that they share
        value, n = (values if order is None else values[0]).mean(-1), first.shape[-1]
        rounding = torch.finfo(value.dtype).eps * math.sqrt(n) * (n + value.abs())
        rounding = rounding + job.rounding.to(value)
        stderr = stderr + (rounding if order is None else pad_orders(rounding[None], 0, order))
    solves = make_info(report, measures, choice, False, False)
    return samples.mean(-1), LogdetInfo(**vars(solves), samples=samples, stderr=stderr)


def _check(matrix: Coefficient, probes: Any, like: Tensor | None) -> Tensor:
    """Returns an empty tensor of A's dtype and device."""
    check_square(matrix.shape)
    check_count("probes", probes, 1)
    if matrix.values is not None and matrix.values.dtype not in DTYPE_CODES:
        raise TypeError(
            f"A must be float32, float64, complex64 or complex128; got {matrix.values.dtype}"
        )
    return empty_like_matrix(matrix, like)


@dataclasses.dataclass
class _Job:
    """All of an estimate but A's tensors."""

    form: Coefficient
    rank: int  # its number of batch axes
    like: Tensor
    probes: int
    generator: torch.Generator | None
    preconditioner: Any
    options: Options
    is_differentiated: bool = True
    built: Preconditioner | None = None
    rounding: Any = None  # of the determinant, if that is a factor
    fingerprints: list[Tensor | None] = dataclasses.field(default_factory=list)

    def run(self, matrix: Coefficient, handle: Tensor) -> tuple[Tensor, ...]:
        """The samples; z, w and x; and the statistics of the solves."""
        known = self._build(matrix)
        self.built = as_object(known, matrix.shape)
        self.options = self.options._replace(preconditioner=name_of(known))
        if isinstance(known, Cholesky):
            self.rounding = known._rounding()
            is_own = known is not self.preconditioner and known.shape[-1] > 0
            if is_own and (known.is_exact & (self.rounding < _MOST_ROUNDING)).all():
                return self._exactly(known)
        z, w = self._draw(known, (*matrix.shape[:-1], self.probes))
        self.fingerprints[:] = [None if matrix.is_stored else matrix.fingerprint(z)]
        steps = self.options.maxiter
        if steps is None:
            systems = max(1, math.prod(matrix.shape[:-2]) * self.probes)
            steps = min(default_maxiter(matrix.shape[-1]), max(256, _TRACE_ENTRIES // systems))
        call = engine.Call(self.options._replace(maxiter=steps), self.built)
        x, report, measures, choice, *trace = engine.solve(
            [matrix], z[None], None, handle, call, None, steps
        )

        weights = _inner(z, w)
        if z.numel():
            if not trace:
                raise ValueError("maxiter must be at least 1; got 0")
            taken = min(steps, max(1, int(report[1].max())))
            weights = weights * log_quadrature(*trace[0][..., :taken, :].unbind(-1))
        samples = weights
        if known is not None:
            offset = torch.as_tensor(known.logdet(), dtype=weights.dtype, device=weights.device)
            samples = weights + _fitting("logdet", offset, matrix.shape[:-2]).unsqueeze(-1)
        return samples.to(z.dtype.to_real()), z, w, x[0], report, measures, choice.clone()

    def _exactly(self, factor: Cholesky) -> tuple[Tensor, ...]:
        """``run`` with A's own factor, for which x = w. Only derivatives need the probes."""
        systems = (*factor.shape[:-2], self.probes)
        if self.is_differentiated:
            z, w = self._draw(factor, (*factor.shape[:-1], self.probes))
        else:
            z, w = (self.like.new_empty((*factor.shape[:-1], 0)) for _ in range(2))
        self.fingerprints[:] = [None]
        samples = factor.logdet().unsqueeze(-1).expand(systems).contiguous()
        _, report, measures, _ = empty_result(z.new_empty((1, *systems[:-1], 0, self.probes)), 0)
        choice = encode_choice("sequential", "cholesky").clone()
        return samples, z, w, w.clone(), report.zero_(), measures.zero_(), choice

    def solve(
        self, A: list[Coefficient], z: Tensor, x: Tensor, handle: Tensor, stage: str = "solve"
    ) -> Tensor:
        """The series of A^-1 z, differentiable. It starts from x, which is its constant term."""
        options = self.options._replace(order=len(A) - 1, check=True, stage=stage)
        # The solve's own guard then compares a matvec with what it was in the estimate.
        earlier = self.fingerprints if stage == "adjoint" else None
        call = engine.Call(options, self.built, None, not A[0].is_stored, earlier)
        return solve_series(A, z[None], x[None], handle, call)[0]

    def _build(self, matrix: Coefficient) -> Any:
        """The preconditioner, which has ``logdet`` and ``sample``; or None."""
        given = self.preconditioner
        if given == "auto":
            given = choose(matrix, self.like, self.probes, self.options.rtol or 0.0)
        kind = KINDS.get(given) if isinstance(given, str) else given
        if given is not None and not (hasattr(kind, "logdet") and hasattr(kind, "sample")):
            names = "".join(f'"{name}", ' for name in KINDS if hasattr(KINDS[name], "logdet"))
            raise ValueError(
                f'logdet needs the determinant of its preconditioner: pass "auto", None, {names}'
                f"or an object that has logdet and sample; got {given!r}"
            )
        if isinstance(given, str):
            return KINDS[given]._build(matrix, self.like) if math.prod(matrix.shape) else None
        if (n := getattr(given, "shape", matrix.shape)[-1]) != matrix.shape[-1]:
            raise ValueError(
                f"the preconditioner was built for n = {n}, and A has n = {matrix.shape[-1]}"
            )
        return given

    def _draw(self, known: Any, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """z and P^-1 z. Where P is diagonal the noise is signs, which vary least."""
        if not (known is None or isinstance(known, Jacobi)):
            z = _fitting("sample", known.sample(self.probes, self.generator), shape, axes=2)
            z = z.to(self.like)
            return z, check_result("preconditioner", known(z), shape, z)
        device = self.like.device if self.generator is None else self.generator.device
        signs = 2 * torch.randint(2, shape, generator=self.generator, device=device) - 1
        z = signs.to(self.like)
        if known is None:
            return z, z.clone()
        deviation = known._diagonal.abs().sqrt().unsqueeze(-1).to(z)
        return z * deviation, z / deviation


def _fitting(member: str, result: Any, shape: tuple[int, ...], axes: int = 0) -> Tensor:
    """A preconditioner's result, broadcast to this shape on all but the last ``axes``."""
    if (
        isinstance(result, Tensor)
        and result.shape[result.ndim - axes :] == shape[len(shape) - axes :]
    ):
        with contextlib.suppress(RuntimeError):
            return result.expand(shape)
    found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
    raise ValueError(
        f"the preconditioner's {member} must return a tensor of shape {tuple(shape)}; got {found}"
    )


def _inner(w: Tensor, x: Tensor) -> Tensor:
    return torch.real((w.conj() * x).sum(-2))


def _higher_samples(
    job: _Job, A: list[Coefficient], z: Tensor, w: Tensor, x: Tensor, handle: Tensor
) -> Any:
    """Coefficients 1 and up, from t d/dt log det A = E[w^H (t A') x]."""
    if len(A) == 1:
        return []
    products = [lambda v, k=k: k * A[k].apply(v) for k in range(1, len(A))]
    slopes = convolve(products, job.solve(A[:-1], z, x, handle), len(A) - 2)
    assert slopes is not None
    return [_inner(w, slope) / k for k, slope in enumerate(slopes, 1)]


class _Samples(Function):
    @staticmethod
    def forward(job: _Job, handle: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch.no_grad():
            return job.run(job.form.with_tensors([t.detach() for t in tensors]), handle)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.job, *tensors = inputs
        ctx.others = (None,) * (len(output) - 1)
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, *output[1:4], *tensors)

    @staticmethod
    @tangent_rule
    def jvp(ctx: Any, saved: list[Tensor], *tangents: Any) -> tuple[Tensor | None, ...]:
        z, w, x, handle, *tensors = saved
        if all(tangent is None for tangent in tangents):
            return torch.zeros_like(_inner(z, w)), *ctx.others
        matrix = ctx.job.form.with_tensors(tensors)
        with full_precision(z.device):
            change = matrix.tangent(tangents[2:], ctx.job.solve([matrix], z, x, handle)[0])
        return _inner(w, change), *ctx.others

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        z, w, x, handle, *tensors = ctx.saved_tensors
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        matrix = ctx.job.form.with_tensors(tensors)
        with full_precision(z.device):
            x = ctx.job.solve([matrix], z, x, handle, "adjoint")[0]
            return (
                None,
                None,
                *matrix.gradients(ctx.needs_input_grad[2:], w * grad.unsqueeze(-2), x),
            )

    @staticmethod
    def vmap(info: VmapInfo, dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        """The mapped axis becomes a batch axis. Derivatives lack it, and so its preconditioner."""
        job, handle, *tensors = inputs
        matrix = job.form.with_tensors(tensors).mapped(dims[2:], info.batch_size, job.rank)
        batched = dataclasses.replace(job, form=matrix.with_tensors(()), rank=job.rank + 1)
        return _Samples.call(batched, handle, *matrix.tensors), (0, 0, 0, 0, 1, 1, None)
