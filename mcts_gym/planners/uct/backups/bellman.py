"""An edge's value from its outcomes' present values, for the backups that go beyond the mean."""

from mcts_gym.jit import jitable
from mcts_gym.planners.links import NO_LINK, add_link, expected
from mcts_gym.planners.uct.tree import Tree
from mcts_gym.runtime.index import MISSING

# Which bounds the time of a backup.
_MOST_LINKS = 32


@jitable
def update_from_outcomes(
    tree: Tree, discount: float, node: int, edge: int, child: int, reward: float, later: float
) -> None:
    """The mean reward, plus the outcomes' values weighted by their counts.

    An outcome for which there is no link counts for good at the value that it has now.
    """
    nodes, edges = tree.nodes, tree.edges
    link = NO_LINK if child == MISSING else link_for(tree, edge, child)
    if link != NO_LINK:
        tree.links.count[link] += 1
    else:
        reward += discount * (later if child == MISSING else nodes.value[child])
    edges.reward[edge] += reward
    value = edges.reward[edge] / edges.visits[edge] + discount * expected(tree, edge, nodes.value)
    edges.value[edge] = nodes.sign[node] * value


@jitable
def link_for(tree: Tree, edge: int, child: int) -> int:
    links, link, count = tree.links, tree.edges.first_link[edge], 0
    while link != NO_LINK and links.node[link] != child:
        link, count = links.following[link], count + 1
    if link == NO_LINK and count < _MOST_LINKS and tree.used.links < len(links.node):
        return add_link(tree, edge, child)
    return int(link)
