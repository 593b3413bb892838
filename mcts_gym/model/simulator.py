"""The interface through which a search samples a model, whether it is compiled or not.

An algorithm is written once, as a *kernel*: a plain function that takes a `Simulator` and tables.
Given a compiled simulator it is compiled by Numba. Given the Python one, it runs as Python, or is
compiled and calls that back.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from mcts_gym.model.protocol import Action, Outcome, State, Stretch, Transition

Entry = TypeVar("Entry")


class Column(Protocol[Entry]):
    """A column of a search's table: an array of numbers, or a list of Python's objects."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Entry]: ...

    def __getitem__(self, row: int, /) -> Entry: ...

    def __setitem__(self, row: int, value: Entry, /) -> None: ...


# A search counts its work against its budget in a meter, which has these cells.
Meter = Column[int]
STEPS, SIMULATIONS, STEP_LIMIT, SIMULATION_LIMIT, SLICE_END, FINISHED, OUT_OF_MEMORY = range(7)
EXPECTED_STEPS, METER_CELLS = 7, 8  # The step limit, or fewer if the time is going to run out.

# What identifies a state at a depth: a 64-bit hash in compiled code, and the pair itself in Python.
Key = Any
# A prior's weights for one state, which only `Simulator.prior_weight` can read.
PriorWeights = Any


class Simulator(Protocol):
    """All that a kernel sees of a problem.

    Every call of the model passes through `step` or `rollout_step`, so all planners count alike.
    """

    @property
    def root(self) -> State:
        """The state that is planned from."""

    @property
    def steps_left(self) -> int:
        """How many steps the episode has left at the root."""

    @property
    def meter(self) -> Meter:
        """The search's counts of steps and simulations, and their limits."""

    # The rules.

    def sign(self, state: State) -> int:
        """Return +1 where the player to move maximises, and -1 where they minimise."""

    def action_count(self, state: State) -> int:
        """Return how many actions are legal: 0 at the end, or `UNCOUNTABLE` if they are sampled."""

    def action_at(self, state: State, index: int) -> Action:
        """Return one of the legal actions."""

    def uniform_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        """Return the number of actions, and the one that a random 32-bit number picks."""

    def step(self, state: State, action: Action) -> Outcome:
        """Sample the model once, and count the call."""

    def rollout_step(self, state: State, action: Action) -> Outcome:
        """Do as `step` does, but return a state that may last only until the next call."""

    def play_ahead(self, state: State, steps: np.ndarray, discount: float) -> Stretch:
        """Play as many of some normalised actions as the model can in one call: often none.

        It saves a clone most of the Python around each step.
        """

    def roll_ahead(self, state: State, count: int, discount: float) -> Stretch:
        """Do as `play_ahead` does with so many of a rollout's actions."""

    def outcome_count(self, state: State, action: Action) -> int:
        """Return how many outcomes an action has. Only exact solvers ask."""

    def outcome(self, state: State, action: Action, index: int) -> Transition:
        """Return one of the outcomes that `outcome_count` last counted, with its probability."""

    # Storing states.

    def key(self, state: State, depth: int) -> Key:
        """Return the key under which an index finds a state at a depth."""

    def alternate_key(self, key: Key, number: int) -> Key:
        """Return a further, numbered key for the same state and depth."""

    def store(self, column: Column[State], row: int, state: State) -> None:
        """Write a state into a column of states."""

    def load(self, column: Column[State], row: int) -> State:
        """Read a state from a column of states."""

    def holds(self, column: Column[State], row: int, state: State) -> bool:
        """Return whether a row holds this very state."""

    def as_outcome(self, column: Column[State], row: int, state: State) -> State:
        """Return a hidden state under a stored history, unless their legal actions differ."""

    def write_numbers(self, state: State, numbers: np.ndarray) -> None:
        """Write as many of a state's numbers as fit, for a policy to read."""

    def keep_only(self, state: State) -> None:
        """Promise to use no other state, action or key again, except by reading it from a table."""

    # Random numbers. The search, its rollouts and the model each have a generator of their own.

    def random(self) -> float:
        """Draw a uniform number for the search's own choices."""

    def rollout_u32(self) -> int:
        """Draw a 32-bit number for a rollout's next choice."""

    def seed_simulation(self, run: int) -> None:
        """Seed the model's generator, so that simulations of one `run` have common numbers."""

    def seed_rollout(self, run: int, depth: int) -> None:
        """Seed the rollouts' generator, so that those of one `run` choose alike at each depth."""

    def set_next_uniform(self, uniform: float, spare: float) -> None:
        """Fix the first uniform number of the model's next call, for stratified sampling.

        `spare` is an independent one, for generators that serve two draws from one word.
        """

    # Telling random steps from deterministic ones.

    def has_drawn(self) -> bool:
        """Return whether the model has drawn a number since `seed_simulation` was last called."""

    def rng_state(self) -> int:
        """Return a number that changes whenever the model draws from a generator that is known."""

    def may_have_drawn(self, rng_before: int) -> bool:
        """Return whether the model could have drawn a number since `rng_state` was read."""

    @property
    def has_hidden_randomness(self) -> bool:
        """Whether the model could draw numbers without a change in `rng_state`."""

    def confirm_determinism(self) -> bool:
        """Return whether steps that seemed deterministic still do, before a proof is claimed."""

    # Guidance.

    def evaluate(self, state: State, depth: int) -> float:
        """Return a leaf's value for player 0. It is 0 with no evaluator, or at the time limit."""

    def prior_weights(self, state: State) -> PriorWeights:
        """Ask the prior about a state."""

    def prior_weight(self, weights: PriorWeights, state: State, action: Action) -> float:
        """Return one action's entry in `prior_weights`. With no prior it is 0."""

    def rollout_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        """Return the number of actions, and the one that the rollout policy chooses."""


class ContinuousSimulator(Simulator, Protocol):
    """A simulator of a model whose actions are sampled, and not listed."""

    def action_from(self, state: State, normalised: Sequence[float]) -> Action:
        """Return the continuous action whose entries, scaled to run from 0 to 1, are given."""


class ObservingSimulator(Simulator, Protocol):
    """A simulator of compiled rules, which can serve tables and networks without Python."""

    def state_index(self, state: State) -> int:
        """Return a state's row in a `Table`."""

    def observe(self, state: State, features: np.ndarray) -> None:
        """Write a state's observation into an array."""


class MaxNSimulator(Simulator, Protocol):
    """A simulator of a game that pays each player.

    All players maximise, so every `sign` is +1. A step returns the reward of the player to move at
    the root, and adds all the players' rewards to their returns, as `evaluate` does its values.
    """

    def player(self, state: State) -> int:
        """Return who is to move."""

    def start_returns(self, discount: float) -> None:
        """Set every player's return to 0."""

    def return_of(self, player: int) -> float:
        """Return a player's discounted rewards since `start_returns`."""
