"""The compiled QR recurrence against the one in torch."""

import os
import subprocess
import sys

import pytest
import torch

from tests.linalg.helpers import assert_series, random
from tests.systems import threads
from torch_ttcg._ops import series_qr
from torch_ttcg._taylor.linalg import qr

# Every tile shape, and more than one block of rows and of summands.
SHAPES = [(1, 1), (15, 7), (23, 9), (47, 17), (50, 33), (263, 49), (140, 135)]


def operands(m, n, points=3, dtype=torch.float64):
    A = (random(3, m, n, order=4) * torch.logspace(0, -4, 5)[:, None, None, None]).to(dtype)
    Q_0, R_0 = torch.linalg.qr(A[0, :points])
    return A, Q_0, R_0, torch.linalg.inv(R_0)


def compare(m, n):
    for points, dtype, tolerance in (1, torch.float64, 1e-13), (3, torch.float32, 1e-5):
        given = operands(m, n, points, dtype)
        for actual, expected in zip(series_qr.lift(*given), qr.lift(*given), strict=True):
            for k in range(len(actual)):
                assert_series(actual[k : k + 1], expected[k : k + 1], tolerance)


@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_kernel_on_two_threads(m, n):
    with threads(2):
        compare(m, n)


@pytest.mark.parametrize("isa", ["baseline", "avx2"])
def test_narrower_instruction_sets(isa):
    code = f"from {__name__} import *; [compare(*shape) for shape in SHAPES]"
    environment = os.environ | {"TORCH_TTCG_ISA": isa, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_opcheck():
    torch.library.opcheck(series_qr.lift, operands(5, 3))


def test_wrong_operands_are_refused():
    A, Q_0, R_0, inverse = operands(5, 3)
    with pytest.raises(TypeError, match="float64"):
        series_qr.lift(A, Q_0.float(), R_0, inverse)
    with pytest.raises(ValueError, match="shapes"):
        series_qr.lift(A, Q_0[:, :4], R_0, inverse)
    with pytest.raises(ValueError, match="one per matrix"):
        series_qr.lift(A, Q_0[:2], R_0[:2], inverse[:2])
