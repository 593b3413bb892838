"""Expansion for the rules that rank a node's actions before they have been tried."""

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.tree import Tree, clear_edge, edges_of

_LEAST_PRIOR = 1e-6


@jitable
def add_edges_with_priors(sim: Simulator, tree: Tree, node: int, state: State) -> None:
    """Give every action an edge that is valued like the node, if there is room."""
    nodes, edges = tree.nodes, tree.edges
    count, total = nodes.action_count[node], 0.0
    if tree.store.reserve_edges(tree, node, count):
        nodes.edge_count[node], first = count, nodes.first_edge[node]
        for index in range(count):  # Shuffled as they are written, so that ties fall at random.
            place = first + int(sim.random() * (index + 1))
            edges.action[first + index] = edges.action[place]
            edges.action[place] = sim.action_at(state, index)
        weights = sim.prior_weights(state)
        for edge in edges_of(nodes, node):
            clear_edge(edges, edge)
            edges.prior[edge] = sim.prior_weight(weights, state, edges.action[edge])
            total += edges.prior[edge]
        for edge in edges_of(nodes, node):
            prior = max(edges.prior[edge] / total if total > 0 else 1 / count, _LEAST_PRIOR)
            edges.prior[edge] = edges.bonus_factor[edge] = prior
            edges.value[edge] = nodes.sign[node] * nodes.value[node]
