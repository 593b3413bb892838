"""Choose a price by polling customers, allowing for a rival's best reply, with a guarantee."""

from mcts_gym.adapters import SampledTree
from mcts_gym.planners import UGapE

PRICES = (6, 8, 10)


def poll(leaf, rng):
    """Ask one customer, and return our revenue from them."""
    ours, theirs = leaf
    return ours if rng.logistic(3, 2) > ours - theirs else 0


# We name a price, then the rival does. The leaves are what the sampler is given.
tree = {ours: {theirs: (ours, theirs) for theirs in PRICES} for ours in PRICES}
model = SampledTree(tree, poll, return_range=(0, max(PRICES)))

print(UGapE(epsilon=0.25, delta=0.05).plan(model, model.initial_state(), seed=0))
