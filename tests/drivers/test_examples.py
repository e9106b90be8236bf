import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from bench import drivers, harness
from examples import derivative_errors, descent_paths, gaussian_process, optimal_control
from tests.data import data_file


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    assert (tmp_path / "picture.png").exists()


def test_gaussian_process(tmp_path):
    found = gaussian_process.main(tmp_path / "co2.png", True, data=data_file("co2-mm-mlo.csv"))
    assert found["likelihood error"] < 0.01 and found["forecast error"] < 0.01
    assert found["gain in log likelihood"] > 1
    assert (tmp_path / "co2.png").exists()


def test_optimal_control(picture):
    found = optimal_control.main(picture, small=True)
    start = found["path"].coeffs[0]

    def by_slsqp(beta):
        def on_arrays(function, *arguments):
            return lambda x: function(torch.from_numpy(x).view_as(start), *arguments).item()

        return scipy.optimize.minimize(
            on_arrays(optimal_control.cost, beta),
            start.flatten().numpy() + 0.01,
            method="SLSQP",
            constraints={"type": "eq", "fun": on_arrays(optimal_control.miss)},
            tol=1e-13,
        )

    # The remainder of the order-2 series is cubic in the shift.
    for shift in (-0.2, 0.0, 0.2):
        expected = by_slsqp(optimal_control.BETA + shift)
        assert found["cost"](shift).item() == pytest.approx(expected.fun, abs=1e-5)
        assert found["path"](shift).flatten().numpy() == pytest.approx(expected.x, abs=1e-4)


def test_descent_paths(picture):
    paths = descent_paths.main(picture, small=True)
    for path in paths.values():
        assert_close(path[-1].float(), torch.tensor([1.0, -0.5]))
    assert len(paths.pop("conjugate gradients")) == 3 < min(map(len, paths.values()))


def test_derivative_errors(picture):
    errors = derivative_errors.main(picture, small=True)
    autograd = errors.pop("autograd")
    assert autograd[2, 0] < 1e-12 and autograd[2, 1] > 1e-3
    assert [bool(error[-1].max() < 1e-9) for error in errors.values()] == [True] * 3


@pytest.mark.parametrize("name", drivers.CONTESTS)
def test_contests_agree(name):
    contest = drivers.CONTESTS[name](True)
    ours = contest.ours()
    for peer in contest.peers.values():
        assert harness.difference(ours, peer()) <= contest.tolerance
    assert "evaluations" in contest.note()
