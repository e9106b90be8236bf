"""Series under torch.compile and torch.export."""

import importlib.util

import pytest
import torch
from torch import func, nn
from torch.nn import functional as F

from tests.series.helpers import assert_series, series
from torch_ttcg import jet
from torch_ttcg._torch import dynamo


def compiled(function, **options):
    return torch.compile(function, **{"fullgraph": True, "backend": "aot_eager"} | options)


def energy(X):
    return (X * X).coeffs[2].sum()


def model(X, weight):
    hidden = (X @ weight + 1).tanh() * X.relu()
    return hidden.flip(0).softmax(-1) / X.exp().sum() ** 1.5


@pytest.mark.parametrize(
    "function",
    [model, func.grad(lambda X, weight: energy(model(X, weight)))],
    ids=["plain", "grad"],
)
def test_values_and_gradients(function):
    X, weight = series(2, 3, order=2), torch.randn(3, 3, dtype=torch.float64, requires_grad=True)
    results = [f(X, weight) for f in (compiled(function), function)]
    assert_series(*results)
    torch.testing.assert_close(*(torch.autograd.grad(energy(Y), weight) for Y in results))


def test_export():
    net, X = nn.Sequential(nn.Linear(3, 3), nn.Tanh()).double(), series(3, order=2)
    exported = torch.export.export(net, (X,)).module()
    assert_series(exported(2 * X), net(2 * X))


def test_operands_keep_their_sides():
    def operators(a, b):
        return torch.cat([a @ b, a - b, a / b, a**b, a % b, a // b, a * (a < b)])

    X, W = series(2, 2, order=2).exp(), torch.rand(2, 2, dtype=torch.float64) + 1
    for a, b in (X, W), (W, X):
        assert_series(compiled(operators, backend="eager")(a, b), operators(a, b))


def test_options_given_by_position():
    def layers(X):
        return F.mse_loss(F.elu(X, 2.0, False), F.dropout(X, 0.5, False, False), None, None, "sum")

    X = series(3, order=2)
    assert_series(compiled(layers, backend="eager")(X), layers(X))


def test_a_graph_break_inside_a_rule_runs_it_eagerly():
    def breaking(X, W):
        return torch.cat([X @ X, W**X, W / X, F.hardswish(X), torch.stack([X, X]).sum(0)])

    X, W = series(2, 2, order=2).exp(), torch.rand(2, 2, dtype=torch.float64) + 1
    assert_series(compiled(breaking, fullgraph=False, backend="eager")(X, W), breaking(X, W))


def test_augmented_assignment_writes_through_views():
    def update(X, w):
        row = X[0]
        row += w
        row *= w
        row -= w
        row /= w
        row **= w
        row %= w
        X[1] += w
        row //= w / 9
        return w + X

    X, w = series(2, 2, order=1).exp(), torch.rand(2, dtype=torch.float64) + 1
    Y = X.clone()
    assert_series(compiled(update, backend="eager")(X, w), update(Y, w))
    assert_series(X, Y)


def test_jet_with_its_checks():
    def f(x):
        return F.l1_loss(x, 2 * x, weight=x.exp()) * (x.sqrt() > 0).sum()

    run = compiled(lambda x: jet(f, (x,), (x + 1,), 2), backend="eager")
    x = torch.rand(3, dtype=torch.float64)
    expected = jet(f, (x,), (x + 1,), 2)
    assert_series(run(x), expected)
    with pytest.raises(ValueError, match="branch point"):
        run(0 * x)


def test_a_torch_without_the_private_interfaces_only_refuses_to_compile(monkeypatch):
    monkeypatch.delattr("torch._dynamo.types.FrameAction")
    spec = importlib.util.spec_from_file_location("dynamo", dynamo.__file__)
    spec.loader.exec_module(fresh := importlib.util.module_from_spec(spec))
    assert fresh.only_inlined(energy) is energy
    with pytest.raises(RuntimeError, match="cannot compile series"):
        fresh.in_place_method(torch.add)
