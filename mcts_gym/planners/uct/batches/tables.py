"""What a batch of simulations keeps while the network is asked."""

from typing import Any, NamedTuple

from mcts_gym.planners.uct.batches.virtual_loss import Steps
from mcts_gym.runtime.tables import Bytes, Floats, Longs, States

UNASKED, ASKED, ANSWERED = range(3)
PLAYING, VALUED, DROPPED = range(3)


class Questions(NamedTuple):
    """Simulation i has row 2i for its leaf, and row 2i + 1 for where its rollout has got to."""

    state: States
    progress: Bytes


class Waiting(NamedTuple):
    """A row for each simulation."""

    stage: Bytes
    kind: Longs  # With `node` and `depth`, its leaf.
    node: Longs
    depth: Longs
    first_step: Longs
    reached: Longs  # The depth of its rollout.
    value: Floats  # From the leaf, so far.
    weight: Floats  # Of what comes next.


class Batch(NamedTuple):
    waiting: Waiting
    steps: Steps
    questions: Questions
    current_answer: Any  # The row that the simulator's advice is read from.
    asks_values: bool
    asks_rollout_actions: bool
