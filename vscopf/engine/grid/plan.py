"""The order of elimination and the sparse LU's pattern, worked out once for a grid."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

POWER, CURRENT, SUSCEPTANCE, TAP = range(4)  # kinds of regulator: see `Regulators`
# Columns of `Plan.regulators`. A tap is at NODE, and OTHER is its branch's other end.
KIND, NODE, OTHER, HELD, AT, NUMBER, OWN_ENTRY, ACROSS_ENTRY, BACK_ENTRY = range(9)
TERMS = 3  # a regulator's places in `Work.term`: see `_terms`
_LONGEST_CHAIN = 10  # of regulators whose paths pass each other's held nodes. Any longer is left to pivoting


class Plan(NamedTuple):
    """Index arrays over nodes in elimination order, slack nodes last. Each `*_start` is a CSR row pointer.

    A row of the Jacobian is worked on in a short buffer of 2×2 blocks, its *slots*: the lower part, the
    diagonal, the upper part, and one spare that takes the columns of slack nodes.
    """

    order: np.ndarray  # the caller's number of each node
    y_start: np.ndarray
    y_column: np.ndarray
    y_slot: np.ndarray  # where each admittance entry lands in its row
    lower_start: np.ndarray
    lower_column: np.ndarray
    upper_start: np.ndarray
    upper_column: np.ndarray
    update_slot: np.ndarray  # the slot that each multiply-subtract of the elimination changes, in running order
    tiny_pivot: np.ndarray  # per row: a determinant below this is too small to divide by
    balancing: np.ndarray  # per row, bool: see `Grid`
    regulators: np.ndarray  # a row for each that could act, in the order of the nodes that they hold
    held: np.ndarray  # those nodes, once each
    loads: np.ndarray  # the node of each dependent load
    term_start: np.ndarray
    terms: np.ndarray  # what regulators and loads add to the Jacobian: the row of `Work.term`, its slot, its column


class HeldNodes(NamedTuple):
    """Those that have regulators, by their places in the order of elimination."""

    numbers: np.ndarray
    remote: np.ndarray  # those that are held from another node, or by a tap
    first: np.ndarray  # by node, as a CSR row pointer: its rows of `Plan.regulators`

    @classmethod
    def of(cls, plan: Plan) -> "HeldNodes":
        """In a plan."""
        kind, node, held = plan.regulators.T[[KIND, NODE, HELD]].astype(np.int64)
        first = held.searchsorted(np.arange(len(plan.tiny_pivot) + 1))
        return cls(plan.held, held[(kind == TAP) | (node != held)], first)


def _minimum_degree(links: sp.csr_array) -> np.ndarray:
    """SuperLU's fill-reducing order, taken from a matrix with the same pattern that needs no pivoting."""
    if links.shape[0] < 2:
        return np.arange(links.shape[0])
    dominant = sp.csc_array(links + sp.diags_array(links.sum(axis=1) + 1.0))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c)


def _held_nodes_delayed(order: np.ndarray, ends: np.ndarray, nodes: int, regulators: np.ndarray) -> np.ndarray:
    """With each held node after a path to it from its regulators. Before that, their settings are not in its pivot."""
    remote = regulators[(regulators[:, [NODE, OTHER]] != regulators[:, [HELD]]).all(axis=1)]
    if not len(remote):
        return order
    links = _links(ends, nodes)
    detours = 1.0 + len(order) * (np.isin(links.indices, regulators[:, HELD]) | ~np.isin(links.indices, order))
    graph, paths = sp.csr_array((detours, links.indices, links.indptr)), []
    for node, other, held in remote[:, [NODE, OTHER, HELD]]:
        path = [node, other]
        if node not in links.indices[links.indptr[held] : links.indptr[held + 1]]:
            before, step = dijkstra(graph, indices=path, return_predecessors=True, min_only=True)[1], held
            while (step := before[step]) >= 0:
                path.append(step)
        paths.append((held, path))
    turn = np.zeros(nodes)
    turn[order] = np.arange(len(order))
    for held, path in paths * _LONGEST_CHAIN:
        turn[held] = max(turn[held], turn[path].max() + 0.5 / _LONGEST_CHAIN)
    return order[np.argsort(turn[order], kind="stable")]


def _terms(regulators: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """(terms, 3): the Jacobian's row, its column, and the row of `Work.term`, sorted. Loads come last in that."""
    kind, node, other, held = regulators[:, :AT].T
    first, is_tap = TERMS * np.arange(len(kind)), kind == TAP
    parts = [
        np.c_[node, held, first],  # by the demand
        np.c_[other, np.where(is_tap, held, node), first + 1][kind != POWER],  # at a tap's other end, or by its own |V|
        np.c_[held, held, first + 2][is_tap | (node != held)],  # see `regulators.TRACE_OF_EFFECT`
        np.c_[loads, loads, TERMS * len(kind) + np.arange(len(loads))],
    ]
    terms = np.concatenate(parts)
    return terms[np.argsort(terms[:, 0], kind="stable")]


def _filled_upper(links: sp.csr_array) -> sp.csr_array:
    """The strict upper triangle after elimination: each node hands its neighbours on to the first of them."""
    upper = sp.csr_array(sp.triu(links, 1))
    size = upper.shape[0]
    later = [set(upper.indices[upper.indptr[k] : upper.indptr[k + 1]].tolist()) for k in range(size)]
    for neighbours in later:
        if neighbours:
            first = min(neighbours)
            later[first] |= neighbours - {first}
    start = np.cumsum([0, *map(len, later)])
    columns = np.array([column for neighbours in later for column in sorted(neighbours)], dtype=np.int64)
    return sp.csr_array((np.ones(len(columns)), columns, start), shape=(size, size))


def _rows(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def locate(start: np.ndarray, column: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where the entries (rows, columns) are stored in a square CSR pattern with sorted rows."""
    size = len(start) - 1
    keys = np.repeat(np.arange(size), np.diff(start)) * size + column
    return np.searchsorted(keys, rows.astype(np.int64) * size + columns)


def _links(pairs: np.ndarray, nodes: int) -> sp.csr_array:
    """The pattern of these pairs, both ways, and of the diagonal."""
    near, far = pairs.T
    own = np.arange(nodes)
    rows, columns = np.concatenate([near, far, own]), np.concatenate([far, near, own])
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(nodes, nodes))


def make_plan(
    ends: np.ndarray,
    slack: np.ndarray,
    balancing: np.ndarray,
    strength: np.ndarray,
    regulators: np.ndarray,
    loads: np.ndarray,
) -> Plan:
    """Plan for branches joining `ends` (branches, 2). `strength` (nodes,) is the size of each row's admittances.

    `regulators` has the columns KIND to AT, and `loads` the nodes of the dependent loads.
    """
    regulators = np.c_[regulators, np.arange(len(regulators))].astype(np.int64)
    regulators = regulators[~slack[regulators[:, HELD]]]
    links = _links(np.r_[ends, regulators[:, [NODE, HELD]], regulators[:, [OTHER, HELD]]], len(slack))
    free = np.flatnonzero(~slack)
    order = _held_nodes_delayed(free[_minimum_degree(links[free][:, free])], ends, len(slack), regulators)
    order = np.concatenate([order, np.flatnonzero(slack)])
    links, place = links[order][:, order].sorted_indices(), np.argsort(order)

    size = len(free)
    upper = _filled_upper(links[:size, :size])
    lower = sp.csr_array(upper.T).sorted_indices()
    filled = sp.csr_array(lower + upper + sp.eye_array(size)).sorted_indices()

    def slot(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return locate(filled.indptr, filled.indices, rows, columns) - filled.indptr[rows]

    inside = (_rows(links) < size) & (links.indices < size)
    y_slot = np.full(links.nnz, np.diff(filled.indptr).max(initial=0))
    y_slot[inside] = slot(_rows(links)[inside], links.indices[inside])
    subtracted = upper[lower.indices]  # for each entry (i, k) of the lower part, row k of the upper
    update_slot = slot(_rows(lower)[_rows(subtracted)], subtracted.indices)

    regulators[:, NODE:AT] = place[regulators[:, NODE:AT]]
    regulators = regulators[np.argsort(regulators[:, HELD], kind="stable")]
    entries = locate(
        links.indptr, links.indices, regulators[:, [NODE, NODE, OTHER]], regulators[:, [NODE, OTHER, NODE]]
    )
    terms = _terms(regulators, place[loads])
    row, column, term = terms[terms[:, 0] < size].T
    return Plan(
        order=order.astype(np.uint32),
        y_start=links.indptr.astype(np.uint32),
        y_column=links.indices.astype(np.uint32),
        y_slot=y_slot.astype(np.uint32),
        lower_start=lower.indptr.astype(np.uint32),
        lower_column=lower.indices.astype(np.uint32),
        upper_start=upper.indptr.astype(np.uint32),
        upper_column=upper.indices.astype(np.uint32),
        update_slot=update_slot.astype(np.uint32),
        tiny_pivot=1e-11 * strength[order[:size]],
        balancing=balancing[order[:size]],
        regulators=np.array(np.c_[regulators, entries], np.uint32, order="C"),
        held=np.unique(regulators[:, HELD]).astype(np.uint32),
        loads=place[loads].astype(np.uint32),
        term_start=np.searchsorted(row, np.arange(size + 1)).astype(np.uint32),
        terms=np.array(np.c_[term, slot(row, column), column], np.uint32, order="C"),
    )
