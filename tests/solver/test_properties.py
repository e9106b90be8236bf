"""Whatever the input, a solve meets the contract by an independent residual, or says why not.

Set TTCG_EXAMPLES for a longer run.
"""

import os
import warnings

import torch
from hypothesis import event, given, settings
from hypothesis import strategies as st

import torch_ttcg as ttcg
from tests.systems import DTYPES, KINDS, METHODS, assert_meets_contract, default_rtol, spd, widened
from torch_ttcg import Status

PRECONDITIONERS = ["auto", None, "jacobi", "callable"]
WORDS = {
    Status.MAXITER: "maxiter",
    Status.ILL_CONDITIONED: "ill-conditioned",
    Status.NOT_POSITIVE_DEFINITE: "positive definite",
    Status.BAD_PRECONDITIONER: "positive definite",
    Status.NON_FINITE: "finite",
}
STRIDES = [
    lambda a: a,
    lambda a: a.mT.contiguous().mT,
    lambda a: a.repeat_interleave(2, -1)[..., ::2],
]


@settings(max_examples=int(os.environ.get("TTCG_EXAMPLES", 600)))
@given(
    kind=st.sampled_from(list(KINDS)),
    method=st.sampled_from(["auto", *METHODS]),
    preconditioner=st.sampled_from(PRECONDITIONERS),
    dtype=st.sampled_from(DTYPES),
    n=st.integers(1, 20),
    order=st.integers(0, 5),
    batch=st.sampled_from([(), (), (1,), (9,), (2, 3)]),
    columns=st.sampled_from([1, 1, 2, 9]),
    strides=st.sampled_from(STRIDES),
    scales=st.tuples(st.floats(-1, 1), st.floats(-1, 1)),
    difficulty=st.sampled_from([0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 1.1]),
    start=st.booleans(),
    seed=st.integers(0, 2**31),
)
def test_contract(
    kind,
    method,
    preconditioner,
    dtype,
    n,
    order,
    batch,
    columns,
    strides,
    scales,
    difficulty,
    start,
    seed,
):
    """The condition number is 1 / eps to the power `difficulty`."""
    torch.manual_seed(seed)
    limits = torch.finfo(dtype)
    of_A, of_b = (limits.max ** (scale / 5) for scale in scales)
    condition = limits.eps**-difficulty
    A = [
        spd(n, dtype, batch, condition) * of_A,
        torch.randn(*batch, n, n, dtype=dtype) * (of_A / n),
    ]
    b = [torch.randn(*batch, n, columns, dtype=dtype) * of_b for _ in range(2)]
    if kind == "torch_csr" and batch:  # torch wants as many entries in each, which zeros can upset
        kind = "torch_coo"
    given_A = [KINDS[kind](strides(a)) for a in A]
    if kind == "matrix_free" and preconditioner == "jacobi":
        given_A[0].diagonal = A[0].diagonal(dim1=-2, dim2=-1)
    weights = 0.5 + torch.rand(n, 1, dtype=dtype.to_real())
    options = {
        "method": method,
        "preconditioner": (lambda r: r * weights)
        if preconditioner == "callable"
        else preconditioner,
        "x0": torch.randn_like(b[0]) * (of_b / of_A) if start else None,
    }
    arguments = (given_A, [strides(v) for v in b], order)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ttcg.AccuracyWarning)
        X, info = ttcg.taylor_solve_ex(*arguments, **options)
    worst = Status(int(info.status.max()))
    event(worst.name)

    if not info.converged.all():
        assert difficulty >= 0.7
        try:
            ttcg.taylor_solve(*arguments, **options)
        except ttcg.ConvergenceError as error:
            assert WORDS[worst] in str(error)
        else:
            raise AssertionError("taylor_solve returned what taylor_solve_ex calls a failure")

    # Failed systems are zeroed on both sides, which leaves the others to be checked.
    good = info.converged.unsqueeze(-2)
    x, b = torch.where(good, X.coeffs, 0), [torch.where(good, v, 0) for v in b]
    assert (info.residual[:, info.status == Status.CONVERGED] <= default_rtol(dtype) * 1.001).all()
    A, b, x = (
        [widened(a) / of_A for a in A],
        [widened(v) / of_b for v in b],
        widened(x) * (of_A / of_b),
    )
    assert_meets_contract(A, b, x, default_rtol(dtype), slack=8 * limits.eps / 2**-52)
    settled = (info.status == Status.ROUNDING_LIMITED) | (info.status == Status.LOW_ACCURACY)
    if settled.any() and difficulty < 1:
        expected = torch.linalg.solve(A[0], b[0])
        error = (x[0] - expected).norm(dim=-2) / expected.norm(dim=-2)
        assert (error[settled & (info.residual[0] > default_rtol(dtype))] < 0.15).all()
