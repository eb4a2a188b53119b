"""The graph as arrays, and which of its nodes can share a vector operation."""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from regqn.expressions.graph import EXTERNAL, LEAVES, STEPS, SUM, VARIABLE, Graph, Node
from regqn_backend.problem import Indices, Mask, SparseMatrix


class Structure:
    """Nodes with one operation, equally far below the roots, form a group.

    Terms of one shape thus fall into the same groups, node for node. Terms of different shapes
    share what they can, so the number of groups grows with the depth and not with the variety.
    """

    def __init__(self, graph: Graph, roots: Sequence[Node]) -> None:
        self.operations = _array(graph.operations)
        self.starts, self.operands = _array(graph.starts), _array(graph.operands)
        self.numbers = np.zeros(len(graph))
        self.numbers[_array(graph.numbers)] = np.fromiter(graph.numbers.values(), float)
        self.weights = np.ones(len(self.operands))
        weighted_edges, _ = self.edges(_array(graph.weights))
        self.weights[weighted_edges] = np.fromiter(
            chain.from_iterable(graph.weights.values()), float
        )
        self.externals = graph.externals

        self.owners = owners = np.repeat(np.arange(len(graph)), np.diff(self.starts))
        # Whether a variable reaches the node through anything but steps.
        smooth = ~np.isin(self.operations, list(STEPS))[owners]
        variables = np.flatnonzero(self.operations == VARIABLE)
        self.has_derivative = self.reached(variables, self.operands[smooth], owners[smooth])
        self.used = self.reached(_array(roots), owners, self.operands)

    def edges(self, nodes: Indices) -> tuple[Indices, Indices]:
        """All edges of `nodes`, and for each the position of its owner among them."""
        counts = self.starts[nodes + 1] - self.starts[nodes]
        owners = np.repeat(np.arange(len(nodes)), counts)
        shifts = self.starts[nodes] - (np.cumsum(counts) - counts)
        return np.arange(len(owners)) + shifts[owners], owners

    @property
    def width(self) -> float:
        """The mean number of edges to a group."""
        edges = np.diff(self.starts)[self.used].sum()
        return float(edges / len(np.unique(self.groups[self.used])))

    def reached(self, sources: Indices, tails: Indices, heads: Indices) -> Mask:
        """The nodes to which the edges from `tails` to `heads` lead from any of `sources`."""
        hub = len(self.operations)  # an extra node that leads to all the sources
        ends = np.append(tails, np.full(len(sources), hub)), np.append(heads, sources)
        network = network_of(*ends, hub + 1)
        reached = np.zeros(hub + 1, dtype=bool)
        reached[breadth_first_order(network, hub, return_predecessors=False)] = True
        return reached[:hub]

    def _depths(self, owners: Indices) -> Indices:
        """The length of the longest path from a root to each node. All leaves count as deepest."""
        leaves = np.isin(self.operations, LEAVES)
        inner = np.flatnonzero(self.used[owners] & ~leaves[self.operands])[::-1]
        above, below = owners[inner], self.operands[inner]
        is_shared = np.bincount(below)[below] > 1
        # Most nodes have one user, and lie a fixed distance below a root or a shared node.
        tops, distances = forest_tops(len(leaves), above[~is_shared], below[~is_shared])
        above, below = above[is_shared], below[is_shared]
        deepest: dict[Node, int] = {}
        edges = tops[above].tolist(), (distances[above] + 1).tolist(), below.tolist()
        for top, distance, node in zip(*edges, strict=True):
            deepest[node] = max(deepest.get(node, 0), deepest.get(top, 0) + distance)
        depths = np.zeros(len(leaves), np.intp)
        depths[_array(deepest)] = _array(deepest.values())
        return np.where(leaves, len(leaves), depths[tops] + distances)

    @cached_property
    def groups(self) -> Indices:
        """A number for each group, larger than those of the groups that use it."""
        owners = self.owners
        depths = self._depths(owners)
        # A vector operation differentiates all its entries or none, and 0 times an undefined
        # derivative is NaN. So x**p stays apart from x**y, and sqrt(p) from sqrt(x).
        places = np.arange(len(owners)) - self.starts[owners]
        flags = self.has_derivative[self.operands] << np.minimum(places, 1)
        patterns = np.bincount(owners, flags, len(depths)).astype(np.intp)
        patterns = np.where(np.isin(self.operations, (SUM, EXTERNAL)), patterns > 0, patterns)
        operations = self.operations - self.operations.min()
        return (depths * (operations.max() + 1) + operations) * 4 + patterns


def network_of(tails: Indices, heads: Indices, size: int) -> SparseMatrix:
    return scipy.sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))


def forest_tops(size: int, parents: Indices, children: Indices) -> tuple[Indices, Indices]:
    """In a forest, each node's root and its distance from it, by pointer jumping."""
    tops, distances = np.arange(size), np.zeros(size, np.intp)
    tops[children], distances[children] = parents, 1
    while (further := distances[tops]).any():
        distances += further
        tops = tops[tops]
    return tops, distances


def _array(integers: Collection[int]) -> Indices:
    return np.fromiter(integers, np.intp, len(integers))
