"""What release f06fe84 stored, with torch 2.13, still opens and gives the same answers."""

from pathlib import Path

import pytest
import scipy.sparse
import torch

import torch_ttcg as ttcg
from tests.precondition.problems import chain

HERE = Path(__file__).parent
GRID = ttcg.CSR.from_scipy(scipy.sparse.kronsum(chain(30), chain(30)))
POINTS = torch.linspace(0, 1, 80, dtype=torch.float64)
KERNEL = torch.exp(-10 * (POINTS[:, None] - POINTS) ** 2) + 0.01 * torch.eye(80)
X = torch.arange(6.0).reshape(2, 3)


@pytest.fixture
def plain():
    return torch.load(HERE / "plain.pt", weights_only=True)


@pytest.fixture
def pickled():
    return torch.load(HERE / "pickled.pt", weights_only=False)


def test_a_series(plain):
    assert torch.equal(plain["series"].coeffs, X)


def test_an_optimizers_state(plain):
    weights = plain["before"].clone().requires_grad_()
    optimizer = ttcg.optim.NewtonCG([weights])
    optimizer.load_state_dict(plain["optimizer"])
    optimizer.step(lambda: (weights.exp() - 2 * weights).sum())
    assert optimizer.param_groups[0]["damping"] == 0.5 and (weights > plain["before"]).all()


def test_layers(plain, pickled):
    layer = ttcg.nn.ImplicitLinear(3)
    layer.load_state_dict(plain["layer"])
    for module in (layer, pickled["layer"]):
        torch.testing.assert_close(module(X), plain["output"], rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(KERNEL @ pickled["solve"](KERNEL, POINTS), POINTS, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "A", "most"), [("jacobi", GRID, 150), ("amg", GRID, 25), ("lowrank", KERNEL, 15)]
)
def test_preconditioners(pickled, name, A, most):
    b = torch.ones(A.shape[-1], dtype=torch.float64)
    for M in (pickled[name], pickled[name].update(A)):
        x, info = ttcg.solve_ex(A, b, preconditioner=M)
        torch.testing.assert_close(A @ x, b)
        assert info.preconditioner == name and info.iterations <= most


def test_infos():
    infos = torch.load(HERE / "infos.pt", weights_only=False)
    assert [(info.method, info.preconditioner) for info in infos] == [
        ("sequential", None),
        ("recycle", "jacobi"),
        ("ttcg", "amg"),
        ("recycle", "lowrank"),
        ("sequential", "callable"),
    ]


def test_an_exported_layer(plain):
    module = torch.export.load(HERE / "exported.pt2").module()
    torch.testing.assert_close(module(X), plain["output"], rtol=1e-3, atol=1e-3)


def test_an_exported_program_with_built_preconditioners():
    A, b = torch.from_numpy(chain(200).toarray()), torch.ones(200, dtype=torch.float64)
    results = torch.export.load(HERE / "preconditioned.pt2").module()(A, b)
    assert [info.preconditioner for _, info in results] == ["jacobi", "amg", "lowrank"]
    for x, _ in results:
        torch.testing.assert_close(x, torch.linalg.solve(A, b))
