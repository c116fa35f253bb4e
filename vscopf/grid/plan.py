"""The order of elimination and the sparse LU's pattern, worked out once for a grid."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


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


def _minimum_degree(links: sp.csr_array) -> np.ndarray:
    """SuperLU's fill-reducing order, taken from a matrix with the same pattern that needs no pivoting."""
    if links.shape[0] < 2:
        return np.arange(links.shape[0])
    dominant = sp.csc_array(links + sp.diags_array(links.sum(axis=1) + 1.0))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c)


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


def make_plan(ends: np.ndarray, slack: np.ndarray, balancing: np.ndarray, strength: np.ndarray) -> Plan:
    """Plan for branches joining `ends` (branches, 2). `strength` (nodes,) is the size of each row's admittances."""
    nodes = len(slack)
    links = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(nodes, nodes))
    links = sp.csr_array(links + links.T + sp.eye_array(nodes))
    free = np.flatnonzero(~slack)
    order = np.concatenate([free[_minimum_degree(links[free][:, free])], np.flatnonzero(slack)])
    links = links[order][:, order].sorted_indices()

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
    )
