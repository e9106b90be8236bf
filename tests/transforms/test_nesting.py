"""Every nesting of the two modes, against a Taylor solve and exact fractions."""

import itertools
import math
from fractions import Fraction

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jvp

import torch_ttcg as ttcg
from tests.systems import each_own_kind
from tests.transforms.helpers import (
    assert_close,
    each_field,
    each_order,
    inputs,
    leaves,
    loss,
    ours,
    reference,
    tangents,
)

# A(t) = A0 + t A1 + t^2 A2 and b(t) = b0 + t b1. A1 is not symmetric.
A = [[[4, 1], [1, 3]], [[1, 2], [0, -1]], [[1, 0], [1, 2]]]
B = [[1, 2], [3, -1]]
ZERO = torch.zeros((), dtype=torch.float64)


def exact_derivative(order):
    """Of sum(x(t)) at 0."""
    x = []
    for k in range(order + 1):
        c = [Fraction(entry) for entry in (B[k] if k < len(B) else (0, 0))]
        for shift, i, j in itertools.product(range(1, min(k, 2) + 1), range(2), range(2)):
            c[i] -= A[shift][i][j] * x[k - shift][j]
        x.append([(3 * c[0] - c[1]) / 11, (4 * c[1] - c[0]) / 11])
    return float(sum(x[order]) * math.factorial(order))


def system(t):
    matrices, vectors = (torch.tensor(values, dtype=torch.float64) for values in (A, B))
    return matrices[0] + t * matrices[1] + t * t * matrices[2], vectors[0] + t * vectors[1]


def forward(function):
    return lambda t: jvp(function, (t,), (torch.ones_like(t),))[1]


def nested(function, modes):
    for mode in modes:
        function = {"f": forward, "r": grad}[mode](function)
    return function


NESTINGS = ["".join(modes) for modes in itertools.product("fr", repeat=4)]


@each_own_kind
@pytest.mark.parametrize("modes", NESTINGS)
def test_fourth_derivative_of_solve(kind, modes):
    def total(t):
        matrix, b = system(t)
        return ttcg.solve(kind(matrix), b, rtol=1e-14).sum()

    found = nested(total, modes)(ZERO)
    assert_close(found, total(ttcg.Taylor([ZERO, ZERO + 1], 4)).derivatives()[4])
    assert float(found) == pytest.approx(exact_derivative(4), rel=1e-11)


@each_own_kind
@pytest.mark.parametrize("modes", ["ff", "fr", "rf", "rr", "ffr", "rff", "frf"])
def test_derivatives_of_a_taylor_solve_continue_its_series(kind, modes):
    def second(t):
        matrix, b = system(ttcg.Taylor([t, torch.ones_like(t)], 2))
        return ttcg.solve(kind(matrix), b, rtol=1e-14).sum().derivatives()[2]

    found = nested(second, modes)(ZERO)
    assert float(found) == pytest.approx(exact_derivative(2 + len(modes)), rel=1e-11)


@each_own_kind
def test_a_diagonal_system_has_its_known_derivatives(kind):
    def total(t):
        matrix = torch.diag(1 + t * torch.tensor([1.0, 2.0], dtype=t.dtype))
        return ttcg.solve(kind(matrix), torch.ones(2, dtype=t.dtype)).sum()

    found = [float(nested(total, "f" * order)(ZERO)) for order in range(1, 5)]
    assert found == pytest.approx([-3, 10, -54, 408], rel=1e-9)


@each_own_kind
@each_order
@pytest.mark.parametrize("modes", ["ff", "fr", "rf", "rr"])
def test_second_derivatives_of_complex_systems(kind, order, modes):
    tensors = inputs(torch.complex128)
    moves = tangents(tensors)

    def along(solve):
        return lambda t: loss(solve(*(x + t * v for x, v in zip(tensors, moves, strict=True))))

    found, expected = (nested(along(f), modes)(ZERO) for f in (ours(kind, order), reference(order)))
    assert_close(found, expected)


@each_own_kind
def test_create_graph_to_fourth_order(kind):
    t = ZERO.clone().requires_grad_()
    matrix, b = system(t)
    value = ttcg.solve(kind(matrix), b, rtol=1e-14).sum()
    for order in range(1, 5):
        (value,) = torch.autograd.grad(value, t, create_graph=True)
        assert value.item() == pytest.approx(exact_derivative(order), rel=1e-11)


@each_own_kind
@each_field
def test_dual_tensors_under_and_over_backward(kind, dtype):
    tensors = leaves(inputs(dtype))
    moves = tangents(tensors)

    def both(solve):
        with forward_ad.dual_level():
            value = loss(solve(*map(forward_ad.make_dual, tensors, moves)))
            over = torch.autograd.grad(value, tensors, retain_graph=True)
            slope, *over = (forward_ad.unpack_dual(x).tangent for x in (value, *over))
        return over, torch.autograd.grad(slope, tensors)

    assert_close(both(ours(kind, 2)), both(reference(2)))
