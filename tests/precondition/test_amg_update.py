"""An update of multigrid keeps the aggregates, for as long as they suit the matrix."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_ttcg as ttcg
from bench import field
from tests.precondition.meshes import count_iterations
from tests.precondition.problems import grid, residual
from torch_ttcg._preconditioners.multigrid import levels


def reused(M):
    """The levels on kept aggregates, for each matrix."""
    return [hierarchy.reused for hierarchy in M._kept_aggregates]


def topology(seed):
    (A, change), _, points = field.topology2d(0.05, seed)
    return A, change, torch.from_numpy(points)


def test_new_values_on_the_same_aggregates():
    A, change, points = topology(0)
    M = updated = ttcg.precondition.amg(ttcg.CSR.from_scipy(A), coordinates=points)
    before = [tensor.clone() for tensor in M._built]
    for step in (1, 2, 3):
        moved = A + 3 * step * change
        updated = updated.update(ttcg.CSR.from_scipy(moved))
        assert reused(updated)[0] >= 1
        assert count_iterations(moved, M=updated) <= count_iterations(moved, coordinates=points) + 3
    assert all(map(torch.equal, M._built, before))


def test_the_same_matrix_gives_the_same_levels():
    A = grid(50, 50)[0]
    A = A.with_values(torch.stack([A.values, 2 * A.values]))
    M = ttcg.precondition.amg(A)
    assert reused(M) == [0, 0]
    assert reused(M.update(A)) == [len(M.sizes) - 1] * 2
    assert all(map(torch.equal, M._built, M.update(A)._built))


def test_stale_aggregates_are_found_afresh():
    (A, _, points), other = topology(0), ttcg.CSR.from_scipy(topology(1)[0])
    updated = ttcg.precondition.amg(ttcg.CSR.from_scipy(A), coordinates=points).update(other)
    assert reused(updated) == [0]
    fresh = ttcg.precondition.amg(other, coordinates=points)
    assert all(map(torch.equal, updated._built, fresh._built))


def test_a_design_that_hardens_slowly():
    """Aggregates that were made for a uniform material must not outlive it."""
    line = scipy.sparse.eye_array(71, 70) - scipy.sparse.eye_array(71, 70, k=-1)
    same = scipy.sparse.eye_array(70)
    gradient = scipy.sparse.vstack([scipy.sparse.kron(line, same), scipy.sparse.kron(same, line)])
    soft = np.random.default_rng(0).uniform(size=gradient.shape[0]) < 0.5
    M = ttcg.precondition.amg(ttcg.CSR.from_scipy(gradient.T @ gradient))
    for step in range(1, 16):
        A = gradient.T @ scipy.sparse.diags_array(np.where(soft, 0.5**step, 1)) @ gradient
        M = M.update(ttcg.CSR.from_scipy(A))
        assert count_iterations(A, M=M) <= 1.6 * count_iterations(A)


@pytest.mark.parametrize("sides", [(30, 40), (40, 30), (31, 40), (3,)], ids=str)
def test_another_pattern_or_a_pickle_starts_afresh(sides):
    M, (A, b) = ttcg.precondition.amg(grid(30, 40)[0]), grid(*sides)
    M = pickle.loads(pickle.dumps(M)) if sides == (30, 40) else M
    assert reused(M.update(A)) == [0]
    assert residual(A, ttcg.solve(A, b, preconditioner=M.update(A)), b) <= 1e-10


def test_a_solver_keeps_them(monkeypatch):
    found, set_up = [], levels.set_up

    def watched(*arguments):
        tensors, hierarchies = set_up(*arguments)
        found.append(hierarchies[0].reused)
        return tensors, hierarchies

    monkeypatch.setattr(levels, "set_up", watched)
    A, b = grid(40, 40)
    solver = ttcg.Solver(A, preconditioner="amg", method="sequential")
    for matrix in (A, A.with_values(3 * A.values), grid(20, 80)[0]):
        x, info = solver.update(matrix).solve_ex(b)
        assert residual(matrix, x, b) <= 1e-10 and info.iterations < 20
    assert found == [0, 2, 0]
