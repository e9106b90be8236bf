"""Whatever the input, a solve meets the contract by an independent residual, or says why not.

For a long run: python -m tests.solver.test_properties 100000
"""

import collections
import itertools
import random
import sys
import warnings

import torch
from hypothesis import event, given, settings
from hypothesis import strategies as st

import torch_ttcg as ttcg
from tests.systems import DTYPES, KINDS, METHODS, assert_meets_contract, default_rtol, spd, widened
from torch_ttcg import Status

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


CHOICES = {
    "kind": list(KINDS),
    "method": ["auto", *METHODS],
    "preconditioner": ["auto", None, "jacobi", "callable", "lowrank", "amg", "cholesky"],
    "dtype": DTYPES,
    "n": [*range(1, 13), *range(1, 21), 33],
    "order": range(6),
    "batch": [(), (), (1,), (9,), (2, 3)],
    "columns": [1, 1, 2, 9],
    "strides": STRIDES,
    "scales": list(itertools.product([0, -1, -0.37, 0.53, 1], repeat=2)),
    # The hardest run to `maxiter`, and would take all the time if they were as frequent.
    "difficulty": [0, 0.05, 0.1, 0.2, 0.3] * 4 + [0.5, 0.5, 0.7, 0.9, 1.1],
    "start": [False, True],
    "seed": range(10_000),
}


@settings(max_examples=400)
@given(st.fixed_dictionaries({name: st.sampled_from(values) for name, values in CHOICES.items()}))
def test_contract(case):
    event(check(**case).name)


def check(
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
    if kind == "matrix_free" and preconditioner in ("amg", "cholesky"):  # they need the entries
        kind = "csr"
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
    return worst


if __name__ == "__main__":
    chooser, endings = random.Random(0), collections.Counter()
    for _ in range(int(sys.argv[1])):
        case = {name: chooser.choice(values) for name, values in CHOICES.items()}
        try:
            endings[check(**case).name] += 1
        except Exception as error:
            endings["WRONG"] += 1
            print(case, repr(error), flush=True)
    print(dict(endings))
    sys.exit("WRONG" in endings)
