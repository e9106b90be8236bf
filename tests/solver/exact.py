"""The paper's algorithm in exact fractions. A series is a list of coefficients."""

from fractions import Fraction

import numpy as np


def fractions(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values).astype(int).astype(object))


def times(left, right, terms, product=lambda a, b: a * b):
    """The first `terms` coefficients of a product."""
    zero = 0 * product(left[0], right[0])
    return [
        sum((product(a, right[k - i]) for i, a in enumerate(left) if 0 <= k - i < len(right)), zero)
        for k in range(terms)
    ]


def lowest_power(series):
    return next((k for k, term in enumerate(series) if np.any(term != 0)), None)


def quotient(top, bottom, terms):
    """top / bottom, after cancelling the power of t that divides bottom."""
    power = lowest_power(bottom)
    assert not any(top[:power])
    top, bottom, result = top[power:], bottom[power:], []
    for k in range(terms):
        result.append((top[k] - sum(result[i] * bottom[k - i] for i in range(k))) / bottom[0])
    return result


def iterates(A, b, order):
    """Every iterate from a zero start, each with the power of t that divides its residual."""
    terms = order + 1
    x, r = [0 * b[0]] * terms, times([1], b, terms)
    p, found = r, []
    while (k := lowest_power(r)) is not None:
        q = times(A, p, terms, np.dot)
        rho = times(r, r, terms + k, np.dot)
        alpha = quotient(rho, times(p, q, terms + k, np.dot), terms - k)
        x = [old + step for old, step in zip(x, times(alpha, p, terms), strict=True)]
        r = [old - step for old, step in zip(r, times(alpha, q, terms), strict=True)]
        beta = quotient(times(r, r, terms + k, np.dot), rho, terms - k)
        p = [new + kept for new, kept in zip(r, times(beta, p, terms), strict=True)]
        found.append((x, lowest_power(r)))
    return found
