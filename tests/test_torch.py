"""Pins each private interface of torch that we lean on, so that an upgrade fails here by name."""

import ast
from pathlib import Path

import pytest
import torch
from torch import func
from torch._vmap_internals import _vmap as legacy_vmap
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from torch_ttcg import _function, _precision
from torch_ttcg._function import Function, save, tangent_rule
from torch_ttcg._torch import dispatch, features, transforms

X = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


class Cube(Function):
    """Its forward is opaque, as native code is, and its rules are plain tensor code."""

    @staticmethod
    def forward(x):
        return torch.from_numpy(x.detach().numpy() ** 3).clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        save(ctx, *inputs)

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad

    @staticmethod
    @tangent_rule
    def jvp(ctx, saved, dx):
        return 3 * saved[0] ** 2 * dx

    @staticmethod
    def vmap(info, dims, x):
        return Cube.call(x.movedim(dims[0], -1)), x.ndim - 1


def slope(function):
    return lambda x: func.jvp(function, (x,), (torch.ones_like(x),))[1]


def test_a_tangent_rule_is_seen_by_an_outer_jvp():
    assert slope(slope(Cube.call))(X).tolist() == [6, 12, 18]
    assert slope(slope(slope(Cube.call)))(X).tolist() == [6, 6, 6]


def test_a_tangent_rule_works_on_dual_tensors():
    with forward_ad.dual_level():
        y = Cube.call(forward_ad.make_dual(X, torch.ones_like(X)))
        assert forward_ad.unpack_dual(y).tangent.tolist() == [3, 12, 27]


def test_each_kind_of_tracking_is_noticed():
    seen = []

    def look(x):
        seen.append((Function.is_needed([x]), transforms.transforms_active()))
        return x.sum()

    look(X)
    with torch.no_grad():
        look(X.clone().requires_grad_())
    assert seen == [(False, False)] * 2
    look(X.clone().requires_grad_())
    legacy_vmap(look)(X)
    with forward_ad.dual_level():
        look(X)
    assert seen[2:] == [(True, False)] * 3
    for transform in (func.grad, func.vmap, slope):
        transform(look)(X)
    assert seen[5:] == [(True, True)] * 3


@pytest.mark.parametrize(
    "cube",
    [Cube.call, lambda x: _function.outside_legacy_vmap(lambda x: [Cube.apply(x)], x)[0]],
    ids=["by_rule", "by_loop"],
)
def test_the_older_vmap_keeps_values_and_graph_at_two_levels(cube):
    x = torch.rand(2, 3, 4, dtype=torch.float64, requires_grad=True)
    y = legacy_vmap(legacy_vmap(cube))(x)
    torch.testing.assert_close(y, x**3)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], 3 * x**2)


def test_autograd_is_switched_off_and_on_again():
    x = X.clone().requires_grad_()
    with dispatch.below_autograd():
        assert not x.sin().requires_grad
        with dispatch.with_autograd():
            assert x.sin().requires_grad


def test_an_op_takes_the_derivatives_of_its_rule():
    with torch.library._scoped_library("torch_ttcg_test", "DEF") as library:
        library.define("cube(Tensor x) -> Tensor")
        op = torch.ops.torch_ttcg_test.cube.default
        for key in dispatch.RULE_KEYS:
            library.impl(op, Cube.call, key)
        assert torch.autograd.functional.jacobian(op, X).diagonal().tolist() == [3, 12, 27]
        assert func.vmap(slope(func.grad(op)))(X).tolist() == [6, 12, 18]
        assert legacy_vmap(op)(X).tolist() == [1, 8, 27]


def test_each_backward_pass_has_its_own_number():
    x, seen = X.clone().requires_grad_(), []
    x.register_hook(lambda _: seen.append(torch._C._current_graph_task_id()))
    for _ in range(2):
        x.sum().backward()
    assert len({*seen, torch._C._current_graph_task_id()}) == 3


def test_forward_mode_is_off_within_a_function_but_not_under_no_grad():
    class Look(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return torch.tensor(torch._C._is_fwd_grad_enabled())

    with torch.no_grad():
        assert torch._C._is_fwd_grad_enabled()
    assert not Look.apply(X)


def test_the_wrapper_of_grad_is_seen_and_removed():
    functorch, escaped = torch._C._functorch, []

    def look(x):
        transform = functorch.peek_interpreter_stack()
        assert transform.key() == functorch.TransformType.Grad
        assert functorch.maybe_get_level(x) == transform.level()
        assert not functorch.is_gradtrackingtensor(functorch._unwrap_for_grad(x, transform.level()))
        assert functorch.unwrap_if_dead(x) is x
        escaped.append(x)
        return x.sum()

    func.grad(look)(X)
    assert functorch.peek_interpreter_stack() is None
    assert functorch.is_gradtrackingtensor(escaped[0])
    assert not functorch.is_gradtrackingtensor(functorch.unwrap_if_dead(escaped[0]))


def test_a_tracer_is_noticed():
    seen = []
    make_fx(lambda x: seen.append(dispatch.is_recording()))(X)
    assert (seen, dispatch.is_recording()) == ([True], False)


def test_a_tensor_without_memory_is_noticed_and_cloned_into_one():
    zeros = torch._efficientzerotensor(3)
    assert zeros._is_zerotensor()
    assert zeros.clone().data_ptr() != 0


def test_full_precision_switches_autocast_off():
    with torch.autocast("cpu"), _precision.full_precision(X.device):
        assert (torch.eye(2) @ torch.eye(2)).dtype == torch.float32


def test_what_stands_between_an_op_and_its_kernel_is_noticed():
    seen = []
    assert not dispatch.is_intercepted([X, None, torch.nn.Parameter(X)])
    for tensor in (X.to("meta"), torch._efficientzerotensor(3), X.to_sparse()):
        assert dispatch.is_intercepted([X, tensor])
    for before_dispatch in (False, True):
        make_fx(lambda x: seen.append(dispatch.is_intercepted()), pre_dispatch=before_dispatch)(X)
    for vmap in (func.vmap, legacy_vmap):
        vmap(lambda x: seen.append(dispatch.is_intercepted()) or x)(X)
    assert seen == [True, True, False, False]


def test_writes_are_counted():
    x = X.clone()
    before = dispatch.version_of(x)
    x.detach()[0] = 5
    assert dispatch.version_of(x) > before
    with torch.inference_mode():
        assert dispatch.version_of(x + 1) is None


def test_this_torch_has_every_private_name():
    assert features.MISSING == []


def test_a_missing_name_raises_only_when_it_is_used(monkeypatch):
    monkeypatch.setattr(features, "MISSING", [])
    function = features.private("torch._C._gone", "fly")
    with pytest.raises(NotImplementedError, match=r"has no torch\._C\._gone, .* needs to fly"):
        function()


def private_names(path):
    """Dotted names with a private part that start at torch, or at something imported from it."""
    nodes, roots = list(ast.walk(ast.parse(path.read_text()))), {"torch"}
    names = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                names.append(".".join(filter(None, [getattr(node, "module", ""), alias.name])))
                if names[-1].split(".")[0] == "torch":
                    roots.add(alias.asname or alias.name)
    parts = [name.split(".") for name in names if name.split(".")[0] in roots and "(" not in name]
    return [p for p in parts if any(w[:1] == "_" != w[-1:] or w == "experimental" for w in p)]


def test_private_names_are_in_one_package():
    package = Path(features.__file__).parents[1]
    folders = {path.parent.name for path in package.rglob("*.py") if private_names(path)}
    assert folders == {"_torch"}


def test_no_isinstance_takes_a_union_which_torch_2_9_cannot_compile():
    for path in Path(features.__file__).parents[1].rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert not isinstance(node.args[1], ast.BinOp), f"{path}:{node.lineno}"
