"""torch.compile, torch.export and the registered ops."""

import io

import pytest
import torch
from torch import func
from torch.fx.experimental.proxy_tensor import make_fx

import torch_ttcg as ttcg
from tests.systems import KINDS, as_matrix_free, laplacian, spd
from tests.transforms.helpers import (
    EVERY_FIRST,
    EVERY_SECOND,
    REAL_TRANSFORMS,
    TRANSFORMS,
    assert_close,
    each_field,
    each_order,
    each_stored_kind,
    eliminate,
    full_csr,
    inputs,
    leaves,
    ours,
    reference,
    tangents,
    value_and_gradients,
)
from tests.versions import needs_torch
from torch_ttcg._options import Options

pytestmark = pytest.mark.usefixtures("fresh_compiler")
ops = torch.ops.torch_ttcg


def compiled(function, **options):
    return torch.compile(function, **{"backend": "aot_eager", "fullgraph": True} | options)


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *args):
        return self.function(*args)


def exported(function, args, **options):
    """Through a file, as it would reach another process."""
    file = io.BytesIO()
    torch.export.save(torch.export.export(Module(function), tuple(args), **options), file)
    return torch.export.load(file)


def assert_agree(function, expected, tensors):
    assert_close(value_and_gradients(function, tensors), value_and_gradients(expected, tensors))


@each_stored_kind
@each_order
def test_compile(kind, order):
    assert_agree(compiled(ours(kind, order)), reference(order), inputs())


def test_compile_complex():
    assert_agree(compiled(ours(full_csr, 1)), reference(1), inputs(torch.complex128))


def test_inductor():
    def solve(A0, A1, b):
        return ttcg.taylor_solve([A0.mT, full_csr(A1)], ttcg.Taylor(b), 1, rtol=1e-13).coeffs

    def expected(A0, A1, b):
        return reference(1)(A0.mT, A1, b)

    assert_agree(compiled(solve, backend="inductor"), expected, inputs())


@each_stored_kind
def test_one_graph_serves_every_size(kind):
    solve = compiled(ours(kind, 1), dynamic=True)
    assert_agree(solve, reference(1), inputs(n=3, k=4, batch=(5,)))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_agree(solve, reference(1), inputs(n=6, k=3, batch=(7,)))


@each_stored_kind
@pytest.mark.parametrize("name", ["grad", "jvp", "vmap", "hessian"])
def test_transforms_inside_compile(kind, name):
    if name == "hessian":
        needs_torch("2.13", "compile a Hessian in several arguments")
    transform, tensors, solve = (TRANSFORMS | REAL_TRANSFORMS)[name], inputs(), ours(kind, 1)
    found = compiled(lambda *args: transform(solve, args))(*tensors)
    assert_close(found, transform(reference(1), tensors))


def test_operators_series_and_info_pass_in_and_out_of_a_graph():
    def residual(A, b):
        X, info = ttcg.solve_ex(A, b, x0=b, maxiter=50)
        return X, A.matmul(X) - b, info

    solve = compiled(residual)
    for A0, A1, b in (inputs(), inputs()):
        X, left, info = solve(full_csr(ttcg.Taylor([A0, A1])), ttcg.Taylor(b))
        assert_close(X.coeffs, reference(1)(A0, A1, b))
        assert_close(left.coeffs, torch.zeros_like(b))
        assert info.converged.all()
        assert info.method in ("recycle", "sequential")


def test_a_compiled_function_takes_each_new_pattern():
    solve, b = compiled(ttcg.solve), torch.ones(2, dtype=torch.float64)
    crow, values = torch.tensor([0, 2, 4]), torch.tensor([4.0, 1, 1, 3], dtype=b.dtype)
    assert_close(11 * solve(ttcg.CSR(crow, torch.tensor([0, 1, 0, 1]), values), b), b + b.cumsum(0))
    with pytest.raises(ttcg.ConvergenceError):
        solve(ttcg.CSR(crow, torch.tensor([1, 0, 0, 1]), values - 2), b)


@each_stored_kind
def test_failures_raise_in_a_graph(kind):
    def solve(A, b):
        return ttcg.solve(kind(A), b)

    A, b = leaves([spd(3), torch.ones(3, dtype=torch.float64)])
    for graph in (compiled(solve), exported(solve, (A, b)).module()):
        with pytest.raises(ttcg.ConvergenceError, match="positive definite"):
            graph(*leaves([-A, b]))
        assert torch.autograd.grad(graph(A, b), b, b * torch.inf)[0].isnan().all()


BREAKING = {
    "matrix_free": ours(as_matrix_free, 1),
    "preconditioner": ours(full_csr, 1, preconditioner=lambda r: 2 * r),
    "callback": ours(full_csr, 1, callback=lambda state: None),
    "torch_coo": ours(KINDS["torch_coo"], 1),
    "torch_csr": ours(KINDS["torch_csr"], 1),
}


@pytest.mark.parametrize("solve", BREAKING.values(), ids=BREAKING)
def test_what_breaks_the_graph_stays_right(solve):
    if solve in (BREAKING["torch_coo"], BREAKING["torch_csr"]):
        needs_torch("2.10", "compile the making of a sparse tensor that needs a gradient")
    graph = compiled(solve, fullgraph=False)
    for tensors in (inputs(), inputs(), inputs(n=4)):
        assert_agree(graph, reference(1), tensors)


@each_stored_kind
@pytest.mark.parametrize("strict", [False, True], ids=["traced", "strict"])
def test_an_exported_solve_has_its_derivatives(kind, strict):
    program, tensors = exported(ours(kind, 2), inputs(), strict=strict), inputs()
    assert_agree(program.module(), reference(2), tensors)
    moves = tangents(tensors)
    assert_close(func.jvp(program.module(), tensors, moves), func.jvp(reference(2), tensors, moves))
    if not strict:
        assert_agree(program.run_decompositions().module(), reference(2), tensors)


def test_export_with_dynamic_shapes_and_info():
    needs_torch("2.10", "load a program with dynamic shapes in *args")

    def solve(A, b):
        x, info = ttcg.solve_ex(A, b, rtol=1e-13)
        return x, info

    batch, n = torch.export.Dim("batch"), torch.export.Dim("n")
    shapes = (({0: batch, 1: n, 2: n}, {0: batch, 1: n}),)
    A, _, b = inputs(batch=(4,))
    module = exported(solve, (A, b[0].clone()), dynamic_shapes=shapes).module()
    A, _, b = inputs(n=5, batch=(6,))
    x, info = module(A, b[0])
    assert_close(x, eliminate(A, b[0]))
    assert info.converged.tolist() == [[True] * 2] * 6


def test_export_a_product_and_an_assembler():
    matrix = laplacian(4)
    row, col = matrix.nonzero().T
    assemble = ttcg.CSR.assembler(row, col, 4)

    def twice(values, b):
        A = assemble(values)
        return A @ ttcg.solve(A, b).sin()

    tensors = matrix[row, col], torch.randn(4, 1, dtype=torch.float64)
    assert_agree(exported(twice, tensors).module(), twice, tensors)
    assert_agree(compiled(twice), twice, tensors)


def test_exported_arithmetic_on_series_refuses_derivatives():
    def solve(A, b):
        return ttcg.solve(A, ttcg.Taylor(b).exp()).coeffs

    A, _, b = inputs()
    module = exported(solve, (A, b)).module()
    assert_agree(lambda A: module(A, b), lambda A: solve(A, b), [A])
    with pytest.raises(NotImplementedError, match="exported program cannot differentiate"):
        value_and_gradients(module, [A, b])
    with pytest.raises(NotImplementedError, match="exported program cannot differentiate"):
        func.jvp(module, (A, b), (A, b))


@pytest.mark.parametrize("name", ["matrix_free", "preconditioner", "callback"])
def test_export_refuses_a_solve_that_calls_python(name):
    with pytest.raises(NotImplementedError, match="cannot be exported"):
        exported(BREAKING[name], inputs())


CROW, COL = torch.tensor([0, 2, 3, 5]), torch.tensor([0, 2, 1, 2, 0])


def solve_arguments(A0, A1, b, adjoint=False):
    """With a dense A0, no A1, and a sparse A2."""
    options = Options(order=2, rtol=1e-13)
    arrays = [A0, None, A1], [None, None, CROW], [None, None, COL]
    return *arrays, adjoint, b, None, None, [], *options[:12], None, None, *options[12:]


def samples(dtype):
    """For each op: its differentiable tensors, and a function from those to all its arguments."""
    (A0, _, b), values = inputs(dtype), torch.randn(5, dtype=dtype)
    return {
        "solve": ((A0, values, b), solve_arguments),
        "solve_adjoint": ((A0, values, b), lambda *tensors: solve_arguments(*tensors, True)),
        "csr_product": ((values, b[0]), lambda *tensors: (CROW, COL, *tensors, 3, False)),
        "csr_product_adjoint": ((values, b[0]), lambda *tensors: (CROW, COL, *tensors, 3, True)),
        "csr_outer": (tuple(b), lambda *tensors: (CROW, COL, *tensors)),
    }


each_op = pytest.mark.parametrize("name", samples(torch.float64))


@each_op
@pytest.mark.parametrize("requires_grad", [False, True])
def test_opcheck(name, requires_grad):
    tensors, arguments = samples(torch.float64)[name]
    tensors = [tensor.clone().requires_grad_(requires_grad) for tensor in tensors]
    torch.library.opcheck(getattr(ops, name.removesuffix("_adjoint")), arguments(*tensors))


def test_opcheck_seal():
    torch.library.opcheck(ops.seal, (torch.randn(3), [torch.randn(2)]))


def test_opcheck_replay():
    """Its shapes come from Python functions, so it has no fake kernel to check."""
    A, _, b = inputs()
    graph = make_fx(lambda A, b: ttcg.solve(as_matrix_free(A), b))(A, b[0])
    calls = []

    class Recorder(torch.fx.Interpreter):
        def call_function(self, target, args, kwargs):
            if target is ops.replay.default:
                calls.append(args)
            return super().call_function(target, args, kwargs)

    Recorder(graph).run(*leaves([A, b[0]]))
    (arguments,) = calls
    torch.library.opcheck(
        ops.replay, arguments, test_utils=("test_schema", "test_autograd_registration")
    )


@each_op
@each_field
def test_a_raw_op_has_its_derivatives(name, dtype):
    tensors, arguments = samples(dtype)[name]

    def call(*tensors):
        result = getattr(ops, name.removesuffix("_adjoint"))(*arguments(*tensors))
        return result[0] if isinstance(result, tuple) else result

    tensors = tuple(leaves(tensors))
    assert torch.autograd.gradcheck(call, tensors, fast_mode=True, **EVERY_FIRST)
    assert torch.autograd.gradgradcheck(call, tensors, fast_mode=True, **EVERY_SECOND)
    found = func.grad(lambda tensors: call(*tensors).abs().sum())(tensors)
    assert_close(found, torch.autograd.grad(call(*tensors).abs().sum(), tensors))
