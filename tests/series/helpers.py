"""Random series, and the two answers that rules are held to."""

import mpmath
import numpy as np
import torch
from torch.utils import _pytree as pytree

from torch_ttcg import Taylor

ORDER = 6


def series(*shape, order=ORDER, dtype=torch.float64):
    return Taylor(torch.randn(order + 1, *shape, dtype=dtype))


def exact(*coeffs, order=ORDER):
    return Taylor([torch.tensor(c, dtype=torch.float64) for c in coeffs], order)


def assert_series(actual, expected, tolerance=1e-12):
    expected = expected.coeffs if isinstance(expected, Taylor) else expected
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual.coeffs, expected, rtol=tolerance, atol=tolerance)


def outputs(result):
    return pytree.tree_leaves(result, lambda x: isinstance(x, Taylor))


def by_mpmath(function, *inputs):
    """The coefficients of a function of scalar series, to 30 digits."""

    def along(t):
        return function(*(sum(c * t**k for k, c in enumerate(X.coeffs.tolist())) for X in inputs))

    number = complex if inputs[0].is_complex() else float
    with mpmath.workdps(30):
        return [number(c) for c in mpmath.taylor(along, 0, inputs[0].order)]


_NODES = np.polynomial.chebyshev.chebpts1(15)
_VANDERMONDE = torch.from_numpy(np.vander(_NODES, increasing=True))


def by_interpolation(function, *inputs):
    """The coefficients of the polynomial through torch's own results at 15 values of t in (-1, 1).

    Rounding leaves them right to about 1e-11. Outputs that are not floating point come as they are.
    """
    runs = [
        outputs(function(*(x(t) if isinstance(x, Taylor) else x for x in inputs))) for t in _NODES
    ]
    fitted = []
    for values in map(torch.stack, zip(*runs, strict=True)):
        if values.is_floating_point() or values.is_complex():
            solved = torch.linalg.solve(_VANDERMONDE.to(values.dtype), values.reshape(15, -1))
            fitted.append(Taylor(solved.reshape(values.shape), ORDER))
        else:
            fitted.append(values[0])
    return fitted
