import copy
import io

import pytest
import torch
from torch.testing import assert_close

import torch_ttcg as ttcg
from bench.problems import PROBLEMS


def network():
    return torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))


def train(model, optimizer, steps):
    x = torch.linspace(-2, 2, 30)[:, None]
    return [optimizer.step(lambda: (model(x) - x.sin()).square().mean()) for _ in range(steps)]


@pytest.mark.parametrize("calls_backward", [False, True])
def test_rosenbrock(calls_backward):
    problem = PROBLEMS["rosenbrock"]
    x = problem.start.clone().requires_grad_()
    optimizer = ttcg.optim.NewtonCG([x])

    def closure():
        optimizer.zero_grad()
        loss = problem.objective(x)
        if calls_backward:
            loss.backward()
        return loss

    assert optimizer.step(closure) == problem.objective(problem.start)
    for _ in range(40):
        optimizer.step(closure)
    assert_close(x, torch.ones_like(x))


def test_network_with_frozen_and_unused_parameters():
    model, unused = network(), torch.ones(2, requires_grad=True)
    frozen = model[0].bias.requires_grad_(False).clone()
    losses = train(model, ttcg.optim.NewtonCG([*model.parameters(), unused]), 25)
    assert losses == sorted(losses, reverse=True) and losses[-1] < 1e-3 * losses[0]
    assert torch.equal(model[0].bias, frozen) and unused.tolist() == [1, 1]


def test_state_dict_resumes_bit_for_bit():
    model, file = network(), io.BytesIO()
    optimizer = ttcg.optim.NewtonCG(model.parameters(), damping=1e-3, cg_maxiter=9)
    train(model, optimizer, 4)
    torch.save(optimizer.state_dict(), file)
    twin = copy.deepcopy(model)
    resumed = ttcg.optim.NewtonCG(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert train(twin, resumed, 4) == train(model, optimizer, 4)
    assert resumed.state_dict() == optimizer.state_dict()
    assert resumed.state_dict()["state"][0]["iterations"] == 8


def test_a_maximum_is_left():
    x = torch.zeros(4, requires_grad=True)
    optimizer = ttcg.optim.NewtonCG([x])
    losses = [optimizer.step(lambda: x.cos().sum()) for _ in range(20)]
    assert (losses[0], losses[-1]) == (4, -4)


def test_an_error_in_the_closure_restores_the_parameters():
    x = torch.ones(2, requires_grad=True)

    def closure():
        if x[0] != 1:
            raise KeyError
        return x.cosh().sum()

    with pytest.raises(KeyError):
        ttcg.optim.NewtonCG([x]).step(closure)
    assert x.tolist() == [1, 1]


def test_failure_is_never_silent():
    x = torch.ones(2, requires_grad=True)
    optimizer = ttcg.optim.NewtonCG([x])
    with pytest.raises(ttcg.ConvergenceError, match="finite"):
        optimizer.step(lambda: x.sum() * torch.nan)
    with pytest.warns(ttcg.ConvergenceWarning, match="no step") as warned:
        optimizer.step(lambda: x.sum() if x[0] == 1 else x.sum() * torch.nan)
    assert warned[0].filename == __file__


def test_bad_arguments():
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    with pytest.raises(TypeError, match="closure"):
        ttcg.optim.NewtonCG([x]).step()
    with pytest.raises(ValueError, match="do not detach"):
        ttcg.optim.NewtonCG([x]).step(lambda: x.sum().detach())
    with pytest.raises(ValueError, match="single group"):
        ttcg.optim.NewtonCG([{"params": [x]}, {"params": [y]}])
    for name in ("lr", "damping", "cg_maxiter"):
        with pytest.raises(ValueError, match=name):
            ttcg.optim.NewtonCG([x], **{name: -1})
