"""Hard linear least-squares problems, their exact solutions, and those of Householder QR.

``python -m tests.drivers.fits 4000`` compares ``lstsq`` with both on that many.
"""

import collections
import sys
import warnings

import mpmath
import torch

import torch_ttcg as ttcg
from tests.systems import DTYPES, as_matrix_free, relative_error


def as_csr(J):
    m, n = J.shape[-2:]
    return ttcg.CSR(n * torch.arange(m + 1), torch.arange(n).repeat(m), J.flatten(-2), columns=n)


KINDS = {"dense": lambda J: J, "csr": as_csr, "matrix_free": as_matrix_free}


def with_singular_values(m, values, dtype=torch.float64):
    U, V = (torch.linalg.qr(torch.randn(k, len(values), dtype=dtype))[0] for k in (m, len(values)))
    return (U * values) @ V.mH


def _spread(count, digits):
    return 10 ** (digits * torch.rand(count, dtype=torch.float64))


def _few(count, digits):
    chosen = torch.randperm(count)[: max(1, count // 5)]
    return torch.ones(count, dtype=torch.float64).index_fill(0, chosen, 10**digits)


def _penalised(J, digits):
    weights = _few(len(J), 2 * digits)[:, None]
    return J * torch.where(weights > 1, weights * (torch.rand(J.shape) < 0.3), 1)


def _powers(J, digits):
    offset = 10 ** (digits / max(1, J.shape[1] - 1)) - 1
    return (offset + J[:, :1]) ** torch.arange(J.shape[1])


# Each makes a well-conditioned tall matrix harder, by about so many digits.
FAMILIES = {
    "graded": lambda J, d: with_singular_values(len(J), _spread(J.shape[1], -d), J.dtype),
    "isolated": lambda J, d: with_singular_values(len(J), _few(J.shape[1], -d), J.dtype),
    "units": lambda J, d: J * _spread(J.shape[1], d),
    "weights": lambda J, d: J * _spread(len(J), d)[:, None],
    "constraints": lambda J, d: J * _few(len(J), d)[:, None],
    "penalties": _penalised,
    "offset": lambda J, d: J + 10**d * (torch.arange(J.shape[1]) > 0),
    "powers": _powers,
}


def draw(seed):
    """J, y and the damping."""
    torch.manual_seed(seed)

    def choice(options):
        return options[int(torch.randint(len(options), ()))]

    dtype, family, n = choice(DTYPES), choice(list(FAMILIES.values())), choice(range(1, 9))
    digits = float(torch.rand(())) * (15 if torch.finfo(dtype).bits == 64 else 7)
    double = torch.promote_types(dtype, torch.float64)
    J = family(torch.randn(n + choice([0, 1, 5, 20]), n, dtype=double), digits)
    J = choice([J, J, J.mH])
    y = J @ torch.randn(J.shape[1], dtype=double)
    y = y + choice([0, 0, 1e-6, 1]) * torch.randn_like(y)
    return J.to(dtype), y.to(dtype), choice([0, 0, 10 ** (-2 * digits)])


def exact(J, y, damping=0):
    with mpmath.workdps(150):
        A, b = mpmath.matrix(J.tolist()), mpmath.matrix(y.tolist())
        shift = mpmath.mpf(damping) * mpmath.eye(min(J.shape))
        if A.rows < A.cols:
            x = A.H * (mpmath.inverse(A * A.H + shift) * b)
        else:
            x = mpmath.inverse(A.H * A + shift) * (A.H * b)
    x = torch.tensor([complex(entry) for entry in x], dtype=torch.complex128)
    return x if J.is_complex() else x.real


def by_qr(J, y, damping=0):
    m, n = J.shape
    below = damping**0.5 * torch.eye(min(m, n), dtype=J.dtype)
    Q, R = torch.linalg.qr(torch.cat([J.mH if m < n else J, below]))
    if m < n:
        return Q[:n] @ torch.linalg.solve_triangular(R.mH, y[:, None], upper=False)[:, 0]
    return torch.linalg.solve_triangular(R, Q[:m].mH @ y[:, None], upper=True)[:, 0]


def errors(seed, kind, **options):
    """Ours, which is None after a warning or an error, and QR's. Both are None for a singular J."""
    J, y, damping = draw(seed)
    try:
        expected = exact(J, y, damping)
    except (ZeroDivisionError, TypeError):
        return None, None
    if not expected.any():
        return None, None
    theirs = relative_error(by_qr(J, y, damping), expected)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ttcg.AccuracyWarning)
        try:
            return relative_error(ttcg.lstsq(kind(J), y, damping, **options), expected), theirs
        except (ttcg.AccuracyWarning, ttcg.ConvergenceError):
            return None, theirs


if __name__ == "__main__":
    for name, kind in KINDS.items():
        counts = collections.Counter()
        for seed in range(int(sys.argv[1])):
            ours, theirs = errors(seed, kind)
            if theirs is not None:
                is_good = theirs <= 1e-3
                counts["QR within 1e-3"] += is_good
                counts["flagged, of those"] += is_good and ours is None
                counts["flagged, of the others"] += not is_good and ours is None
                counts["silently over 1e-3"] += ours is not None and not ours <= 1e-3
                counts["over 100 times QR's"] += ours is not None and ours > 100 * theirs + 1e-14
        print(name, dict(counts))
