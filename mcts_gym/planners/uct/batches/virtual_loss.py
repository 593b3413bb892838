"""Virtual losses, which steer a descent away from the paths that are waiting for their values."""

from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.planners.uct.tree import PROVEN, Path, Tree
from mcts_gym.runtime.tables import Floats, Ints


class Steps(NamedTuple):
    """The waiting paths, end to end, with what each step's edge held before its loss."""

    node: Ints
    edge_offset: Ints
    reward: Floats
    value: Floats
    bonus_factor: Floats


@jitable
def add_losses(
    sim: Simulator, tree: Tree, settings: Settings, steps: Steps, first: int, length: int
) -> None:
    """Each step counts as a visit that brought the worst return that its node has seen."""
    nodes, edges = tree.nodes, tree.edges
    for row in range(first, first + length):
        node = steps.node[row]
        edge = nodes.first_edge[node] + steps.edge_offset[row]
        steps.value[row], steps.bonus_factor[row] = edges.value[edge], edges.bonus_factor[edge]
        nodes.visits[node] += 1
        edges.visits[edge] += 1
        if edges.knowledge[edge] != PROVEN:
            worst = nodes.lowest[node] if nodes.sign[node] > 0 else -nodes.highest[node]
            edges.value[edge] += min(worst - edges.value[edge], 0.0) / edges.visits[edge]
            edges.bonus_factor[edge] = settings.selection.bonus_factor(sim, tree, edge, row - first)


@jitable
def remove_losses(tree: Tree, steps: Steps, count: int) -> None:
    """Latest first, which restores every edge exactly, whatever the backup."""
    nodes, edges = tree.nodes, tree.edges
    for row in range(count - 1, -1, -1):
        node = steps.node[row]
        edge = nodes.first_edge[node] + steps.edge_offset[row]
        edges.value[edge], edges.bonus_factor[edge] = steps.value[row], steps.bonus_factor[row]
        nodes.visits[node] -= 1
        edges.visits[edge] -= 1


@jitable
def copy_steps(
    source: Path | Steps, start: int, target: Path | Steps, first: int, count: int
) -> None:
    for step in range(count):
        target.node[first + step] = source.node[start + step]
        target.edge_offset[first + step] = source.edge_offset[start + step]
        target.reward[first + step] = source.reward[start + step]
