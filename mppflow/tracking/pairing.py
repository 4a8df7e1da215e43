"""Pairs of nearby points, and the best one-to-one choice among them."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

Indices = NDArray[np.intp]


def near_pairs(one: np.ndarray, other: np.ndarray, within: float) -> tuple[Indices, Indices]:
    trees = KDTree(one[:, :2]), KDTree(other[:, :2])
    pairs = trees[0].sparse_distance_matrix(trees[1], within, output_type="ndarray")
    order = np.lexsort((pairs["j"], pairs["i"]))
    return pairs["i"][order], pairs["j"][order]


def best_pairs(one: Indices, other: Indices, gain: np.ndarray) -> tuple[Indices, Indices]:
    """The pairs of greatest total gain that share no member."""
    one, other, gain = one[gain > 0], other[gain > 0], gain[gain > 0]
    if not len(gain):
        return one, other
    (ones, row), (others, column) = (np.unique(side, return_inverse=True) for side in (one, other))
    # Whole numbers, on which the solver is sure to end. Each row has a spare column, for no pair.
    steps, spare = np.ceil(gain / gain.max() * 2**24), np.arange(len(ones))
    costs = np.append(2**25 - steps, np.full(len(ones), 2**25))
    graph = csr_array((costs, (np.append(row, spare), np.append(column, spare + len(others)))))
    row, column = min_weight_full_bipartite_matching(graph)
    return ones[row[column < len(others)]], others[column[column < len(others)]]
