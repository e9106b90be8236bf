"""Functions that raise, warn, or lack a second derivative in torch."""

import math
import warnings

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.distributions import Normal
from torch.func import functional_call, grad, jacfwd, jacrev
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close
from torch.utils.checkpoint import CheckpointError, checkpoint

import torch_ttcg as ttcg


def tensor(data):
    return torch.tensor(data, dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


S, B, ONE = tensor([[4, 1], [1, 3]]), tensor([1, 2]), tensor(1)


@pytest.mark.parametrize("driver", [ttcg.least_squares, ttcg.root])
def test_a_solve_that_fails_shortens_the_step(driver):
    def residual(k):
        difference = ttcg.solve(k * S, B) - ttcg.solve(0.1 * S, B)
        return difference if driver is ttcg.least_squares else difference[1]

    assert_close(driver(residual, ONE).x, tensor(0.1))


def checked_log(v):
    math.sqrt(v.item())
    return v.log()


# Each is least at 0.01, and a long step from 1 leaves its domain.
RAISING = {
    "cholesky": lambda v: 100 * v - torch.linalg.cholesky(v * S).diagonal().log().sum(),
    "math": lambda v: 100 * v - checked_log(v),
    "distribution": lambda v: 100 * v + Normal(0 * v, v, validate_args=True).log_prob(0 * v),
    "loss": lambda v: F.binary_cross_entropy(0.9 * v, tensor(0.009)),
}


@pytest.mark.parametrize("f", RAISING.values(), ids=RAISING)
def test_domain_errors_shorten_the_step(f):
    for method in ("newton-cg", "polak-ribiere"):
        assert_close(ttcg.minimize(f, ONE, method=method).x, tensor(0.01))
    v = ONE.clone().requires_grad_()
    optimizer = ttcg.optim.NewtonCG([v])
    for _ in range(15):
        optimizer.step(lambda: f(v))
    assert_close(v, tensor(0.01))
    with torch.no_grad(), pytest.raises((ValueError, RuntimeError)) as caught:
        ttcg.minimize(f, -ONE)
    assert not isinstance(caught.value, ttcg.ConvergenceError)


@pytest.mark.parametrize("kind", [ValueError, RuntimeError, TypeError, IndexError])
def test_other_errors_come_out(kind):
    def f(x):
        if x != 1:
            raise kind("a slip")
        return x * x

    with pytest.raises(kind, match=r"^a slip$"):
        ttcg.minimize(f, ONE)


def test_a_failure_quotes_the_last_domain_error():
    with pytest.raises(ttcg.ConvergenceError, match=r"trial step raised.*cholesky"):
        ttcg.minimize(lambda v: v + 0 * torch.linalg.cholesky((v - 0.5) * S).sum(), ONE)


@pytest.mark.parametrize(("low", "expected"), [(0.1, 0), (-1, 1)])
def test_only_the_solution_s_warning_is_shown(low, expected):
    def f(x):
        if low < x < 1:
            warnings.warn("inexact", ttcg.AccuracyWarning, stacklevel=1)
        return x.cosh()

    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ttcg.minimize(f, ONE)
    assert len(caught) == expected


def attention(kind):
    """A function of a dict of weights, and such weights."""
    x = randn(2, 3, 4)
    if kind == "function":
        heads = x[:, None]
        return lambda w: F.scaled_dot_product_attention(heads @ w["q"], heads, heads), {
            "q": randn(4, 4)
        }
    if kind == "module":
        layer, args = torch.nn.MultiheadAttention(4, 2, batch_first=True), (x, x, x, None, False)
    else:
        layer, args = torch.nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True), (x,)
    layer.double().eval().requires_grad_(False)
    name, weight = next(layer.named_parameters())

    def model(w):
        output = functional_call(layer, w, args)
        return output[0] if kind == "module" else output

    return model, {name: weight}


@pytest.mark.parametrize("kind", ["function", "module", "transformer"])
def test_attention(kind):
    model, weights = attention(kind)
    (w, unravel), target = ttcg.ravel(weights), randn(3, 4)

    def loss(y):
        return (y - target).square().sum() / 2

    def ridge(v, p):
        return loss(model(unravel(v))) + p * (v - w).square().sum() / 2

    def by_autograd(at):
        with sdpa_kernel(SDPBackend.MATH):
            J = torch.autograd.functional.jacobian(lambda v: model(unravel(v)).flatten(), at)
            return torch.autograd.functional.hessian(lambda v: ridge(v, 50), at), J

    (H, J), b = by_autograd(w), randn(len(w))
    operator = ttcg.hessian_operator(lambda w: loss(model(w)), weights, 50.0)
    assert_close(ttcg.solve(operator, b), torch.linalg.solve(H, b))
    assert_close(ttcg.ggn_operator(model, loss, weights) @ b, J.T @ (J @ b))

    found = ttcg.minimize(ridge, w, (tensor(50),)).x
    expected = torch.linalg.solve(by_autograd(found)[0], w - found)
    assert_close(jacfwd(lambda p: ttcg.minimize(ridge, w, (p,)).x)(tensor(50)), expected)
    p = tensor(50).requires_grad_()
    (ttcg.minimize(ridge, w, (p,)).x @ b).backward()
    assert_close(p.grad, expected @ b)

    v = w.clone().requires_grad_()
    optimizer = ttcg.optim.NewtonCG([v])
    for _ in range(8):
        optimizer.step(lambda: ridge(v, 50))
    assert_close(v, found)
    assert torch.backends.cuda.flash_sdp_enabled()


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("kind", ["attention", "cdist", "pdist"])
def test_a_checkpoint_around_a_replaced_kernel_raises(kind, reentrant):
    """The backward pass would repeat it with torch's own kernel, which saves other tensors."""
    heads, start = randn(1, 1, 3, 2), randn(2, 2)
    kernel = {
        "attention": lambda x: F.scaled_dot_product_attention(heads @ x, heads, heads),
        "cdist": lambda x: torch.cdist(x, heads[0, 0]),
        "pdist": F.pdist,
    }[kind]

    def model(x):
        return checkpoint(kernel, x, use_reentrant=reentrant and x.requires_grad)

    def objective(x):
        return model(x).sin().sum() + x.square().sum()

    v = start.clone().requires_grad_()
    for call in (
        lambda: ttcg.minimize(objective, start),
        lambda: ttcg.minimize(objective, start, method="polak-ribiere"),
        lambda: ttcg.least_squares(model, start),
        lambda: ttcg.root(lambda x: x + model(x).sum(), start),
        lambda: dense(ttcg.hessian_operator(objective, start)),
        lambda: dense(ttcg.ggn_operator(model, lambda y: y.square().sum(), start)),
        lambda: ttcg.optim.NewtonCG([v]).step(lambda: objective(v)),
    ):
        with pytest.raises(RuntimeError if reentrant else CheckpointError, match="checkpoint"):
            call()


def dense(operator):
    return operator @ torch.eye(operator.shape[-1], dtype=torch.float64)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, math.inf])
def test_hessians_of_distances(p):
    x, (i, j) = randn(4, 2), torch.triu_indices(4, 4, 1)
    expected = jacrev(grad(lambda x: (x[i] - x[j]).norm(p, 1).sin().sum()))(x).view(8, 8)
    for f in (lambda x: F.pdist(x, p).sin().sum(), lambda x: torch.cdist(x, x, p).sin().sum() / 2):
        assert_close(dense(ttcg.hessian_operator(f, x)), expected)


def test_a_kernel_keeps_its_curvature_at_zero_distance():
    centres, b = randn(30, 2), randn(4)
    x = centres[:2].clone()

    def by_cdist(x, length):
        return torch.exp(-((torch.cdist(x, centres) / length) ** 2)).sum()

    def by_squares(x, length):
        return torch.exp(-(x[:, None] - centres).square().sum(-1) / length**2).sum()

    def solution(f, length):
        return ttcg.solve(ttcg.hessian_operator(f, x, 100.0, params=(length,)), b)

    expected = jacrev(grad(by_squares))(x, ONE).view(4, 4)
    assert_close(dense(ttcg.hessian_operator(by_cdist, x, params=(ONE,))), expected)
    assert_close(solution(by_cdist, ONE), solution(by_squares, ONE))
    for transform in (jacrev, jacfwd):
        slope = transform(solution, 1)
        assert_close(slope(by_cdist, ONE), slope(by_squares, ONE))


@pytest.mark.parametrize("driver", ["minimize", "least_squares", "root"])
def test_trilateration(driver):
    beacons, truth = tensor([[0, 0], [4, 0]]), tensor([[1, 2]])

    def locate(ranges):
        def residual(x, ranges):
            return torch.cdist(x, beacons)[0] - ranges

        f = (lambda *args: residual(*args).square().sum()) if driver == "minimize" else residual
        return getattr(ttcg, driver)(f, truth + 0.3, (ranges,)).x[0]

    ranges = (truth - beacons).norm(dim=1)
    expected = ((truth - beacons) / ranges[:, None]).inverse()
    assert_close(locate(ranges), truth[0])
    assert_close(jacrev(locate)(ranges), expected)
    assert_close(locate(ttcg.Taylor([ranges, B])).coeffs[1], expected @ B)


def function_with(backward):
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            ctx.slope = x.exp()
            return x.exp()

    Exp.backward = staticmethod(backward)
    return Exp.apply


def in_torch(ctx, g):
    return g * ctx.saved_tensors[0].exp()


OPAQUE = {
    "once": once_differentiable(in_torch),
    "numpy": lambda ctx, g: torch.from_numpy(g.numpy() * ctx.slope.numpy()),
    "detached": lambda ctx, g: g.detach() * ctx.slope,
}


@pytest.mark.parametrize("backward", OPAQUE.values(), ids=OPAQUE)
def test_a_missing_second_derivative_is_named(backward):
    exp, start = function_with(backward), 0 * B

    def objective(x):
        return (exp(x) - B).square().sum()

    v = start.clone().requires_grad_()
    for call in (
        lambda: ttcg.root(lambda x: exp(x) + x - B, start),
        lambda: ttcg.least_squares(lambda x: exp(x) - B, start),
        lambda: ttcg.minimize(objective, start),
        lambda: ttcg.hessian_operator(objective, start),
        lambda: ttcg.ggn_operator(exp, torch.sum, start),
        lambda: ttcg.optim.NewtonCG([v]).step(lambda: objective(v)),
    ):
        with pytest.raises(NotImplementedError, match="Exp has no second derivative"):
            call()
    assert_close(ttcg.minimize(objective, start, method="polak-ribiere").x, B.log())
    assert_close(ttcg.root(lambda x: function_with(in_torch)(x) - B, start).x, B.log())


def test_a_backward_that_hides_its_curvature():
    def solution(backward, p):
        exp = function_with(backward)
        return ttcg.minimize(lambda x, p: exp(x) + x * x - p * x, ONE, (p,)).x

    p = ONE.clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="Exp has no second derivative"):
        solution(lambda ctx, g: g * ctx.slope, p)
    solution(in_torch, p).backward()
    assert_close(p.grad, ONE / 3)
