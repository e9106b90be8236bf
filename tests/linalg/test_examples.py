import torch

from examples import experimental_design, material_sweep


def test_experimental_design(tmp_path):
    found = experimental_design.main(tmp_path / "picture.png", small=True)
    assert found["error"] < 1e-12
    assert found["gain"] > 2

    # On plain tensors the objective runs on torch alone.
    objective, best = experimental_design.objective, found["times"].log()
    assert torch.func.grad(objective)(best).abs().max() < 1e-6
    hessian = torch.func.jacrev(torch.func.grad(objective))(best)
    assert torch.linalg.eigvalsh(hessian).min() > 0
    torch.testing.assert_close(experimental_design.gradient_and_hessian(best)[1], hessian)
    assert (tmp_path / "picture.png").exists()


def test_material_sweep(tmp_path):
    found = material_sweep.main(tmp_path / "picture.png", small=True)
    assert found["pade_error"] < 1e-3
    assert found["taylor_error"] > 1
    assert (tmp_path / "picture.png").exists()
