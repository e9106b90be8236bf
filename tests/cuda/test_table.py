"""The solver's own tests of hard cases, failures and callbacks, on the CUDA paths."""

import pytest
import torch

from tests.solver import (
    test_accuracy,
    test_callbacks,
    test_cases,
    test_failures,
    test_nullspace,
    test_shapes,
    test_theorem,
)
from tests.solver.test_callbacks import system  # noqa: F401  (a fixture)
from tests.systems import KINDS, each_method

# These expect `solve_ex` to warn, which on the blocks' path would mean waiting for the device.
WARNING = ["test_a_fixed_budget_in_every_pass", "test_ill_conditioning_is_never_silent"]
# Thousands of iterations, which take the emulated grid too long.
LONG = [
    "test_a_system_with_no_solution_always_fails",
    "test_asymmetry_is_named_early_and_before_other_causes",
    "test_ill_conditioning_is_never_silent",
]


def borrowed(module, path=None, kinds=(), leave_out=()):
    """A class with the module's tests; given a path, for each method and these operator kinds."""
    tests = {name: test for name, test in vars(module).items() if name.startswith("test_")}
    assert set(leave_out) <= set(tests)
    members = {name: staticmethod(test) for name, test in tests.items() if name not in leave_out}
    if path:
        members["pytestmark"] = [
            each_method,
            pytest.mark.usefixtures("path"),
            pytest.mark.parametrize("path", [path], indirect=True),
            pytest.mark.parametrize("kind", [KINDS[name] for name in kinds], ids=kinds),
        ]
    return type(module.__name__, (), members)


@pytest.fixture(autouse=True)
def _on_target(target, monkeypatch):
    for name, value in vars(test_cases).items():
        if isinstance(value, torch.Tensor):
            monkeypatch.setattr(test_cases, name, value.to(target.device))
    with target.active():
        yield


TestCasesByBlocks = borrowed(test_cases, "blocks", ["dense", "csr"])
TestCasesByGrid = borrowed(test_cases, "grid", ["dense", "csr", "matrix_free"])
TestFailuresByBlocks = borrowed(test_failures, "blocks", ["dense"], WARNING)
TestFailuresByGrid = borrowed(test_failures, "grid", ["csr"], LONG)
TestAccuracyByBlocks = borrowed(test_accuracy, "blocks", ["dense"])
TestAccuracyByGrid = borrowed(test_accuracy, "grid", ["csr"])
TestCallbacks = borrowed(test_callbacks)


@pytest.mark.usefixtures("path")
class TestOperands:
    @pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
    def test_mixed_formats(self, dtype):
        test_shapes.test_coefficients_in_their_own_formats_and_batches("recycle", dtype)

    @pytest.mark.parametrize(
        "view", [lambda a: a.mH.contiguous().mH, lambda a: torch._neg_view(-a)]
    )
    def test_lazy_views(self, view):
        test_shapes.test_any_strides_and_untouched_inputs("sequential", 3, view)

    test_expanded = staticmethod(test_shapes.test_an_expanded_matrix)
    test_unsorted = staticmethod(test_shapes.test_unsorted_and_repeated_entries)


@each_method
@pytest.mark.usefixtures("path")
class TestNullspace:
    @pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
    def test_pseudo_inverse(self, method, dtype):
        test_nullspace.test_the_result_is_the_pseudo_inverses(method, KINDS["csr"], dtype)

    def test_series(self, method):
        test_nullspace.test_a_series(method, KINDS["dense"])


class TestTheorem:
    test_iterates = staticmethod(test_theorem.test_compiled_method_follows_the_exact_iterates)
    test_jump = staticmethod(test_theorem.test_a_jump_keeps_the_direction)
