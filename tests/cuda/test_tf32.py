"""TF32 is off inside a solve on CUDA, and each way to ask for it is left as it was."""

import contextlib

import pytest
import torch

import torch_ttcg as ttcg
from tests.cuda.conftest import needs_gpu
from tests.systems import as_matrix_free, relative_error, spd
from torch_ttcg._precision import full_precision

BACKENDS, CUDA = torch.backends, torch.device("cuda")
SWITCHES = [BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn]
REQUESTS = {
    "default": lambda: None,
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
    "matmul": lambda: setattr(BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
    "everywhere": lambda: torch._C._set_fp32_precision_setter("generic", "all", "tf32"),
}


@pytest.fixture(autouse=True)
def _defaults_afterwards():
    yield
    torch._C._set_fp32_precision_setter("generic", "all", "none")
    torch.set_float32_matmul_precision("highest")
    for backend in ("cuda", "mkldnn"):
        torch._C._set_fp32_precision_setter(backend, "matmul", "none")


def settings():
    found = [switch.fp32_precision for switch in (*SWITCHES, BACKENDS.mkldnn.matmul)]
    for read in (torch.get_float32_matmul_precision, lambda: BACKENDS.cudnn.allow_tf32):
        with contextlib.suppress(RuntimeError):
            found.append(read())
    return found


@pytest.mark.parametrize("ask", REQUESTS.values(), ids=REQUESTS)
def test_it_is_off_inside_and_put_back_after_an_error(ask):
    ask()
    before = settings()
    with pytest.raises(ZeroDivisionError), full_precision(CUDA):
        with full_precision(CUDA):
            pass
        assert "tf32" not in [switch.fp32_precision for switch in SWITCHES]
        assert not BACKENDS.cuda.matmul.allow_tf32 and not BACKENDS.cudnn.allow_tf32
        raise ZeroDivisionError
    assert settings() == before
    with full_precision(torch.device("cpu")):
        assert settings() == before


def test_a_switch_follows_its_parent_again():
    REQUESTS["everywhere"]()
    with full_precision(CUDA):
        pass
    torch._C._set_fp32_precision_setter("generic", "all", "ieee")
    assert BACKENDS.cuda.matmul.fp32_precision == "ieee"


def test_compile_traces_through_it():
    @torch.compile(fullgraph=True, backend="eager")
    def double(x):
        with full_precision(CUDA):
            return 2 * x

    assert double(torch.ones(())) == 2


@needs_gpu
def test_a_matrix_free_solve_on_a_gpu_keeps_single_precision():
    A, b = spd(256, torch.float32).cuda(), torch.randn(256, 16).cuda()
    REQUESTS["high"]()
    x = ttcg.solve(as_matrix_free(A), b)
    assert relative_error(A.double() @ x.double(), b) < 2e-5
