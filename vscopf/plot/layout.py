"""Positions for the nodes of a network, such that distances on the page follow the number of branches between them.

This is stress majorisation against a few pivots and each node's near neighbours, so the work grows with the number
of nodes and not with its square.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

_PIVOTS = 120
_ROUNDS = 250
_UNTANGLED = 150  # nodes; larger drawings are too fine for the clearance to show
_CLEARANCE = 0.35


def layout(ends: np.ndarray, nodes: int) -> np.ndarray:
    """(nodes, 2) from the (branches, 2) nodes that branches join. A branch is about 1 long; the long side lies flat."""
    links = sp.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(nodes, nodes))
    links = ((links + links.T) > 0).astype(float)
    pivots, hops = _pivots(links)
    near, far, distance, weight = _springs(links, pivots, hops)
    z = _first_guess(hops)
    total = np.maximum(np.bincount(near, weight, nodes), 1e-12)
    for _ in range(_ROUNDS):
        apart = z[near] - z[far]
        pull = weight * apart * (distance / np.maximum(np.abs(apart), 1e-9) - 1)
        # A full step would swing a pair of nodes back and forth for ever.
        z = z + 0.9 * (np.bincount(near, pull.real, nodes) + 1j * np.bincount(near, pull.imag, nodes)) / total
    if nodes <= _UNTANGLED:
        z = _cleared(z, ends)
    z -= z.mean()
    z *= np.exp(-0.5j * np.angle((z**2).sum()))
    return np.column_stack([z.real, z.imag])


def _pivots(links: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, each the farthest from those before it, and the (pivots, nodes) counts of branches from them."""
    pivots = []
    rows = []
    nearest = np.full(links.shape[0], np.inf)
    for _ in range(min(links.shape[0], _PIVOTS)):
        pivots.append(int(nearest.argmax()))
        rows.append(shortest_path(links, unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    hops = np.array(rows)
    return np.array(pivots), np.minimum(hops, hops[np.isfinite(hops)].max() + 2)  # islands lie just apart


def _springs(links: sp.csr_array, pivots: np.ndarray, hops: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each spring: the node that it moves, the node at its other end, its length and its stiffness."""
    near, far = (links + links @ links).nonzero()
    near, far = near[near != far], far[near != far]
    length = 2 - np.asarray(links[near, far]).ravel() if len(near) else np.empty(0)
    pivot, node = np.nonzero(hops > 2)
    stands_for = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    distance = np.concatenate([length, hops[pivot, node]])
    weight = np.concatenate([np.ones(len(near)), stands_for[pivot]]) / distance**2
    return np.concatenate([near, node]), np.concatenate([far, pivots[pivot]]), distance, weight


def _first_guess(hops: np.ndarray) -> np.ndarray:
    """(nodes,) complex: classical scaling on the pivots' distances."""
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    axes = left[:, :2] * np.sqrt(sizes[:2])
    axes *= np.where(axes[0] < 0, -1, 1)  # the decomposition leaves the signs open
    z = axes @ np.array([1, 1j])[: axes.shape[1]]
    # Nodes with the same neighbours would start, and stay, on one spot.
    return z * hops.max() / max(2 * np.abs(z).max(), 1e-9) + 0.1 * np.exp(2.4j * np.arange(len(z)))


def _cleared(z: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Push nodes off each other and off the branches that pass them, which would look connected to them."""
    passing = (ends != np.arange(len(z))[:, None, None]).all(axis=2) & (ends[:, 0] != ends[:, 1])
    for _ in range(60):
        start, along = z[ends[:, 0]], z[ends[:, 1]] - z[ends[:, 0]]
        share = np.clip(((z[:, None] - start) * along.conj()).real / np.maximum(np.abs(along) ** 2, 1e-12), 0, 1)
        off_branches = passing * _push(z[:, None] - start - share * along, _CLEARANCE)
        move = off_branches.sum(axis=1) + _push(z[:, None] - z, 2 * _CLEARANCE).sum(axis=1)
        np.subtract.at(move, ends[:, 0], (off_branches * (1 - share)).sum(axis=0))
        np.subtract.at(move, ends[:, 1], (off_branches * share).sum(axis=0))
        z = z + 0.2 * move
    return z


def _push(apart: np.ndarray, clearance: float) -> np.ndarray:
    """The moves that would open each gap to `clearance`."""
    gap = np.maximum(np.abs(apart), 1e-9)
    return apart / gap * np.maximum(clearance - gap, 0)
