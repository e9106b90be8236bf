"""Linear least squares, by CG on the normal equations, whose matrix is never formed."""

from typing import Any

import torch
from torch import Tensor

from torch_ttcg._drivers.derivatives import vjp
from torch_ttcg._drivers.trees import check_damping, constant_term
from torch_ttcg._folding import broadcast
from torch_ttcg._operators.base import Coefficient, Operator, is_vector
from torch_ttcg._operators.convert import coefficients, order_of
from torch_ttcg._operators.csr import CSR
from torch_ttcg._operators.matrix_free import MatrixFree
from torch_ttcg._ops.library import DTYPE_CODES
from torch_ttcg._solve import solve
from torch_ttcg._status import ConvergenceError, Status
from torch_ttcg._taylor import Taylor


def lstsq(
    J: Any, y: Tensor | Taylor, damping: float | Tensor | Taylor = 0.0, **options: Any
) -> Any:
    """The x that minimises |J x - y|^2 + damping |x|^2; the shortest one if J is wide.

    Args:
        J: a dense or sparse tensor, ``Taylor``, ``CSR`` or ``MatrixFree``: ``(*batch, m, n)``.
        y: ``(m,)``, ``(*batch, m)`` or ``(*batch, m, k)``.
        options: keywords of ``solve``, for J^H J + damping I, or J J^H + damping I if m < n.
    """
    first = coefficients(J, 0)[0]
    _check(first, y, damping, options)
    *batch, m, n = first.shape
    if isinstance(J, Tensor) and J.layout != torch.strided:
        values, crow, col = first.tensors
        J = CSR(crow, col, values, columns=n)
    double = torch.promote_types(y.dtype, torch.float64)
    if (
        y.dtype != double
        and first.values is not None
        and not callable(options.get("preconditioner"))
    ):
        # The square of J's condition number soon leaves nothing of single precision.
        if options.get("x0") is not None:
            options["x0"] = options["x0"].to(double)
        return lstsq(J.to(double), y.to(double), damping, **options).to(y.dtype)
    vector, wide = is_vector((*batch, m, m), y.shape), m < n
    y = y.unsqueeze(-1) if vector else y
    y = y.expand(*broadcast((batch, y.shape[:-2])), *y.shape[-2:])

    def matmat(v: Any, J: Any, damping: Any) -> Any:
        J = CSR(*J, columns=n) if isinstance(J, tuple) else J
        return (J @ _adjoint(J, v) if wide else _adjoint(J, J @ v)) + damping * v

    normal = MatrixFree(
        lambda v, *params: matmat(v.unsqueeze(-1), *params).squeeze(-1),
        (*batch, min(m, n), min(m, n)),
        # Indices go as arguments, so that a transform that made them can unwrap them.
        ((J.crow, J.col, J.values) if isinstance(J, CSR) else J, damping),
        matmat=matmat,
        diagonal=_diagonal(first, wide, damping),
    )
    if wide:
        x = _adjoint(J, _solve(normal, y, options))
    else:
        scale = _scale(constant_term(y).detach())  # lest J^H y underflow, and x pass for zero
        if options.get("x0") is not None:
            options["x0"] = (options["x0"].unsqueeze(-1) if vector else options["x0"]) / scale
        x = _solve(normal, _adjoint(J, y / scale), options) * scale
    return x.squeeze(-1) if vector else x


def _solve(normal: MatrixFree, b: Any, options: dict[str, Any]) -> Any:
    try:
        return solve(normal, b, **options)
    except ConvergenceError as error:
        status = None if error.info is None else int(error.info.status.max())
        if status == Status.NON_FINITE:
            cause = "J, y or damping is not finite, or J's square overflows."
        elif status in (Status.NOT_POSITIVE_DEFINITE, Status.ILL_CONDITIONED):
            cause = "J lacks full rank, or nearly so. Add damping."
        else:
            cause = f"A below is the normal matrix, which damping would improve. {error}"
        raise ConvergenceError(f"lstsq failed: {cause}", error.info) from None


def _check(J: Coefficient, y: Any, damping: Any, options: dict[str, Any]) -> None:
    check_damping(damping)
    if not isinstance(y, (Tensor, Taylor)):
        raise TypeError(f"y must be a tensor or a Taylor; got {type(y).__name__}")
    if len(J.shape) < 2:
        raise ValueError(f"J must have shape (*batch, m, n); got {tuple(J.shape)}")
    *batch, m, n = J.shape
    if not y.ndim or y.shape[-1 if is_vector((*batch, m, m), y.shape) else -2] != m:
        raise ValueError(
            f"y must have shape ({m},), (*batch, {m}) or (*batch, {m}, k), to fit J of shape "
            f"{tuple(J.shape)}; got {tuple(y.shape)}"
        )
    dtype = y.dtype if J.values is None else J.values.dtype
    if dtype != y.dtype or dtype not in DTYPE_CODES:
        raise TypeError(
            "J and y must have one dtype of float32, float64, complex64 and complex128; got "
            f"{dtype} and {y.dtype}"
        )
    for name in ("atol", "callback", *["x0"] * (m < n)):
        if options.get(name) is not None:
            raise ValueError(f"lstsq takes no {name} here: CG runs on other unknowns than x")


class _Adjoint(Operator):
    """Of a stored matrix, or a series of them."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    @property
    def shape(self) -> torch.Size:
        *batch, m, n = self._matrix.shape
        return torch.Size((*batch, n, m))

    @property
    def _order(self) -> int | None:
        return order_of(self._matrix)

    def _coefficients(self, order: int) -> list[Coefficient]:
        return [matrix.adjoined() for matrix in coefficients(self._matrix, order)]


def _adjoint(J: Any, v: Any) -> Any:
    if not isinstance(J, MatrixFree):
        return _Adjoint(J) @ v
    origin = torch.zeros((*v.shape[:-2], J.shape[-1], v.shape[-1]), dtype=v.dtype, device=v.device)
    return vjp(lambda x, J: J @ x, v, origin, J)


def _diagonal(J: Coefficient, wide: bool, damping: Any) -> Tensor | None:
    """That of the normal matrix, for Jacobi; with 1 for an empty row or column."""
    if J.values is None:
        return None
    squares = J.with_tensors([J.values.detach().abs().square(), *J.tensors[1:]])
    length = J.shape[-1 if wide else -2]
    ones = torch.ones((length, 1), dtype=J.values.dtype.to_real(), device=J.values.device)
    sums = (squares if wide else squares.adjoined()).apply(ones)[..., 0] + constant_term(damping)
    return torch.where(sums == 0, 1, sums.detach())


def _scale(y: Tensor) -> Tensor:
    size = y.abs().sum(-2, keepdim=True)
    return torch.where((size > 0) & size.isfinite(), size, 1)
