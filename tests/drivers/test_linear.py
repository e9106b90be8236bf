"""``lstsq``, ``ravel`` and the curvature operators, against explicit matrices."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jacfwd, jacrev
from torch.testing import assert_close

import torch_ttcg as ttcg
from tests.drivers.fits import KINDS as OWN_KINDS
from tests.systems import KINDS, each_dtype, relative_error

each_shape = pytest.mark.parametrize("shape", [(9, 4), (4, 9)], ids=["tall", "wide"])


def ridge(J, y, damping):
    """Through QR of J stacked on a multiple of the identity."""
    identity = torch.eye(J.shape[-1], dtype=J.dtype)
    Q, R = torch.linalg.qr(torch.cat([J, damping**0.5 * identity]))
    return torch.linalg.inv(R) @ (Q[: len(J)].mT @ y)


@each_shape
@each_dtype
@pytest.mark.parametrize("kind", KINDS)
def test_lstsq(kind, dtype, shape):
    J, y = torch.randn(shape, dtype=dtype), torch.randn(shape[0], dtype=dtype)
    x = ttcg.lstsq((KINDS | OWN_KINDS)[kind](J), y)
    assert relative_error(x, torch.linalg.pinv(J) @ y) < torch.finfo(dtype).eps ** 0.5


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0.01, 10), st.integers(-200, 200))
def test_damped_lstsq_in_batches(m, n, damping, exponent):
    torch.manual_seed(0)
    J, y = torch.randn(2, m, n, dtype=torch.float64), torch.randn(1, m, 3, dtype=torch.float64)
    x = ttcg.lstsq(J, y * 10.0**exponent, damping) / 10.0**exponent
    assert_close(x, torch.stack([ridge(matrix, y[0], damping) for matrix in J]))


@each_shape
@pytest.mark.parametrize("kind", OWN_KINDS.values(), ids=OWN_KINDS)
def test_lstsq_derivatives(kind, shape):
    J, dJ = torch.randn(2, *shape, dtype=torch.float64)
    y, t = torch.randn(shape[0], dtype=torch.float64), torch.zeros((), dtype=torch.float64)

    def ours(t):
        return ttcg.lstsq(kind(J + t * dJ), y * t.exp(), 0.5 + t)

    def direct(t):
        return ridge(J + t * dJ, y * t.exp(), 0.5 + t)

    line = ttcg.Taylor([t, 1.0], order=6)
    expected = direct(line)
    assert_close(ours(line).coeffs, expected.coeffs)
    assert_close(jacrev(ours)(t), jacrev(direct)(t))
    assert_close(jacfwd(jacrev(ours))(t), expected.derivatives()[2])


def test_lstsq_with_an_empty_column():
    J, y = torch.randn(6, 3, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
    J[:, 1] = 0
    assert_close(ttcg.lstsq(J, y), torch.linalg.pinv(J) @ y)


def test_single_precision_lstsq_of_a_trend_in_years():
    years = torch.arange(1990, 2025.0)
    J, y = torch.stack([years**2, years, years**0], 1), 0.02 * (years - 2007) ** 2
    x = ttcg.lstsq(J, y)
    assert_close(x, 0.02 * torch.tensor([1.0, -2 * 2007, 2007**2]), rtol=1e-4, atol=0)


def test_curvature_of_one_layer():
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1))
    last = {"1.bias": network[1].bias}

    def operator():
        return ttcg.ggn_operator(
            lambda w: functional_call(network, w, torch.ones(2)), torch.square, last
        )

    with pytest.raises(ValueError, match="no_grad"):
        operator()
    with torch.no_grad():
        assert ttcg.solve(operator(), torch.ones(1)) == 0.5


def test_lstsq_failures():
    with pytest.raises(ttcg.ConvergenceError, match="lacks full rank"):
        ttcg.lstsq(torch.ones(2, 3), torch.tensor([1.0, 2.0]))
    J, y = torch.randn(6, 3), torch.randn(6)
    with pytest.raises(ValueError, match="y must have shape"):
        ttcg.lstsq(J, y[:3])
    with pytest.raises(TypeError, match="one dtype"):
        ttcg.lstsq(J, y.double())
    with pytest.raises(ValueError, match="damping"):
        ttcg.lstsq(J, y, -1.0)
    with pytest.raises(ttcg.ConvergenceError, match="maxiter"):
        ttcg.lstsq(J, y, maxiter=1)
    with pytest.raises(ttcg.ConvergenceError, match="finite"):
        ttcg.lstsq(J, y * torch.nan)


@each_shape
@pytest.mark.parametrize("kind", OWN_KINDS.values(), ids=OWN_KINDS)
@pytest.mark.parametrize(
    ("size", "dtype"),
    [(1e-30, torch.float32), (1e25, torch.float32)]
    + [(size, torch.float64) for size in (1e-250, 1e-160, 1e160, 1e250)],
)
@pytest.mark.parametrize("method", ["auto", "sequential"])
def test_lstsq_where_squares_are_out_of_range(method, size, dtype, kind, shape):
    J, y = torch.randn(shape, dtype=dtype), torch.randn(shape[0], dtype=dtype)
    x = ttcg.lstsq(kind(J * size), y, method=method)
    assert relative_error(x * size, torch.linalg.pinv(J) @ y) < torch.finfo(dtype).eps ** 0.6


def test_ravel():
    tree = {"a": torch.randn(2, 3), "b": [torch.randn((), dtype=torch.float64), torch.ones(0)]}
    vector, unravel = ttcg.ravel(tree)
    assert vector.tolist() == [*tree["a"].flatten().tolist(), tree["b"][0].item()]
    assert_close(unravel(vector), tree, rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"shape \(7,\)"):
        unravel(vector[1:])
    with pytest.raises(TypeError, match="named_parameters"):
        ttcg.ravel(torch.nn.Linear(1, 1))


@pytest.mark.parametrize("gauss_newton", [False, True], ids=["hessian", "ggn"])
def test_curvature_of_a_network(gauss_newton):
    layers = torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 3)
    network = torch.nn.Sequential(*layers).double()
    inputs, labels = torch.randn(8, 2, dtype=torch.float64), torch.randint(3, (8,))
    w, unravel = ttcg.ravel({k: p.detach() for k, p in network.named_parameters()})
    b = torch.randn_like(w)

    def model(weights):
        return functional_call(network, weights, inputs)

    def loss(outputs):
        return torch.nn.functional.cross_entropy(outputs, labels)

    def operator(w):
        if gauss_newton:
            return ttcg.ggn_operator(model, loss, unravel(w), 2.0)
        return ttcg.hessian_operator(lambda weights: loss(model(weights)), unravel(w), 2.0)

    def matrix(w):
        if gauss_newton:
            J = jacrev(lambda w: model(unravel(w)))(w).flatten(0, 1)
            H = J.T @ jacrev(grad(loss))(model(unravel(w))).reshape(len(J), -1) @ J
        else:
            H = jacrev(grad(lambda w: loss(model(unravel(w)))))(w)
        return H + 2 * torch.eye(len(w))

    assert_close(operator(w) @ b, matrix(w) @ b)
    columns = torch.randn(len(w), 3, dtype=torch.float64)
    assert_close(ttcg.solve(operator(w), columns), torch.linalg.solve(matrix(w), columns))
    expected = grad(lambda w: b @ torch.linalg.solve(matrix(w), b))(w)
    assert_close(grad(lambda w: b @ ttcg.solve(operator(w), b))(w), expected)
    with forward_ad.dual_level():
        dual = b @ ttcg.solve(operator(forward_ad.make_dual(w, b)), b)
        assert_close(forward_ad.unpack_dual(dual).tangent, expected @ b)
    (b @ ttcg.solve(operator(w.requires_grad_()), b)).backward()
    assert_close(w.grad, expected)


def test_hessian_along_a_path():
    x, b = torch.randn(2, 4, dtype=torch.float64)
    line = ttcg.Taylor([x, b], order=4)
    X = ttcg.solve(ttcg.hessian_operator(lambda x: x.exp().sum(), line), b)
    assert_close(X.coeffs, (b * torch.exp(-line)).coeffs)


def test_derivative_options_reach_only_the_derivatives():
    J, y = torch.randn(60, 20).double(), torch.randn(60).double().requires_grad_()
    options = {"method": "sequential", "derivative_options": {"maxiter": 2}}
    x = ttcg.lstsq(J, y, **options)
    assert torch.allclose(x, torch.linalg.pinv(J) @ y)
    with pytest.raises(ttcg.ConvergenceError, match=r"adjoint.*maxiter"):
        x.sum().backward()
