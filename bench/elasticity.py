"""Linear elasticity in a box of trilinear cubes, clamped at one end (NumPy and SciPy only)."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class Elasticity(NamedTuple):
    A: list[Any]  # A0 + t A1, where t moves each element's stiffness
    load: np.ndarray
    rigid_motions: np.ndarray  # (n, 6)


def element_stiffness(poisson: float = 0.3) -> np.ndarray:
    """Of a unit cube with Young's modulus 1, by Gauss's two-point rule."""
    lame, shear = poisson / ((1 + poisson) * (1 - 2 * poisson)), 1 / (2 * (1 + poisson))
    stiffness = np.zeros((8, 3, 8, 3))
    for point in 0.5 + (_CORNERS - 0.5) / np.sqrt(3):
        hats = np.where(_CORNERS, point, 1 - point)
        gradients = (2 * _CORNERS - 1) * hats.prod(1, keepdims=True) / hats
        stiffness += lame * np.einsum("ai,bj->aibj", gradients, gradients)
        stiffness += shear * np.einsum("aj,bi->aibj", gradients, gradients)
        stiffness += shear * np.einsum("ak,bk,ij->aibj", gradients, gradients, np.eye(3))
    return stiffness.reshape(24, 24) / 8


def cantilever(length: int = 48, side: int = 12, seed: int = 0) -> Elasticity:
    """A beam of ``length * side * side`` elements under its own weight; three unknowns a node."""
    shape = (length + 1, side + 1, side + 1)
    origins = np.indices((length, side, side)).reshape(3, -1, 1)
    nodes = np.ravel_multi_index(tuple(origins + _CORNERS.T[:, None]), shape)
    unknowns = (3 * nodes[..., None] + np.arange(3)).reshape(-1, 24)
    places = np.repeat(unknowns, 24, 1).ravel(), np.tile(unknowns, 24).ravel()
    clamped = 3 * (side + 1) ** 2

    def assemble(moduli: np.ndarray) -> Any:
        entries = np.outer(moduli, element_stiffness()).ravel()
        return sp.csr_array(sp.coo_array((entries, places)))[clamped:, clamped:]

    c, d = np.random.default_rng(seed).normal(size=(2, len(nodes))) / 4
    points = np.indices(shape).reshape(3, -1).T[clamped // 3 :].astype(float)
    translations = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)]
    rotations = [np.cross(axis, points) for axis in np.eye(3)]
    motions = np.stack([motion.ravel() for motion in translations + rotations], 1)
    return Elasticity([assemble(np.exp(c)), assemble(np.exp(c) * d)], -motions[:, 2], motions)
