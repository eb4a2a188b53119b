"""The depths by which nodes are grouped, against their definition."""

import casadi
import numpy as np
import pytest

from regqn.expressions.graph import VARIABLE, Graph
from regqn.expressions.structure import Structure


@pytest.mark.parametrize("seed", range(5))
def test_a_group_holds_the_nodes_whose_longest_paths_are_equal(seed):
    generator, graph = np.random.default_rng(seed), Graph()
    leaf = graph.leaf(VARIABLE, 0)
    for size in range(1, 300):
        near, other = generator.integers(max(0, size - 4), size, 2).tolist()
        graph.apply(casadi.OP_MUL, (near, other if generator.random() < 0.3 else leaf))
    roots = [299, 298, 150, 20]
    depths = dict.fromkeys(roots, 0)
    for node in range(299, 0, -1):
        for operand in graph.operands_of(node) if node in depths else ():
            depths[operand] = max(depths.get(operand, 0), depths[node] + 1)
    del depths[leaf]
    groups = Structure(graph, roots).groups[list(depths)]
    ranks = np.unique(groups, return_inverse=True)[1]
    assert ranks.tolist() == list(depths.values())
