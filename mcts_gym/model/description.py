"""One typed description of a model, so that no other module has to probe its attributes."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Space

from mcts_gym.arguments import check_int
from mcts_gym.model import protocol
from mcts_gym.model.compiled import compilable_rules
from mcts_gym.model.histories import HistoryModel
from mcts_gym.model.protocol import Action, Model, Outcome, State, Stretch, Transition
from mcts_gym.model.rules import Rules

Range = tuple[float, float]
UNKNOWN_RANGE = (-math.inf, math.inf)


class ModelDescription(NamedTuple):
    """What a model is and what it can do. `describe` makes one at the start of each search.

    A field has the name of the model's optional attribute, and its default if the model lacks it.
    """

    model: Model

    # Players. A model is a game if it has `player`, unless it sets `two_player` to False.
    is_game: bool = False
    player: Callable[[State], int] | None = None
    player_count: int = 2
    zero_sum: bool = True

    # What the players of a game see. `observe` is for the one to move.
    hides_information: bool | None = None  # None if the model does not say.
    determinize: Callable[[State, np.random.Generator], State] | None = None
    information_state: Callable[[State], Hashable] | None = None
    observe_as: Callable[[State, int], Any] | None = None

    # Actions. They are listed by `legal_actions`, unless the model has `sample_action`.
    sample_action: Callable[[State, np.random.Generator], Action] | None = None
    action_space: Space | None = None
    action_size: int | None = None  # How many numbers from 0 to 1 `action_from` takes.
    action_from: Callable[[State, Sequence[float]], Action] | None = None
    first_action: int = 0  # The action that the first entry of a prior's array is for.
    max_actions: int | None = None
    action_name: Callable[[Action], str] = str

    # Returns.
    return_range: Range | None = None  # As the model gives it: `checked_range` validates it.
    pays_at_end: bool = False

    # States.
    check_state: Callable[[State], State] | None = None
    initial_state: Callable[..., State] | None = None
    state_count: int | None = None
    state_index: Callable[[State], int] | None = None
    state_at: Callable[[int], State] | None = None

    # Observations.
    observe: Callable[[State], Any] | None = None
    observation_size: int | None = None

    # For exact solutions.
    transitions: Callable[[State, Action], Iterable[Transition]] | None = None
    least_states: float = 0  # A lower bound on their number, to refuse a large game at once.
    is_plain_tree: bool = False  # No state is reached in two ways, so none need be stored.
    tree_depth: int = 0

    # For speed.
    rules: Rules | None = None  # None unless these, compiled, do all that the model's methods do.
    # A `sample` for rollouts, whose state may be overwritten by the next call.
    sample_in_playout: Callable[[State, Action, np.random.Generator], Outcome] | None = None
    # Plays an array of normalised actions in one call, for as long as all actions are legal. Its
    # arguments are a state, the array, a discount and the generator.
    play_steps: Callable[[State, np.ndarray, float, np.random.Generator], Stretch] | None = None
    shows_all_draws: bool = False  # A step that moves no generator need not be played again.
    is_trusted: bool = False  # It is checked in another way, so `CheckedModel` need not watch it.

    # A model that measures its states' memory has `is_full` and `room_for_states`.
    has_memory_limit: bool = False

    @property
    def samples_actions(self) -> bool:
        """Whether actions are sampled, because there are too many to list."""
        return self.sample_action is not None

    @property
    def pays_each_player(self) -> bool:
        """Whether a reward is a tuple with a number for each player, and not player 0's alone."""
        return self.is_game and (self.player_count > 2 or not self.zero_sum)

    @property
    def has_hidden_information(self) -> bool:
        """Whether it is a game that is known to hide something from a player."""
        is_implied = self.hides_information is None and self.observe_as
        return self.is_game and bool(self.hides_information or self.determinize or is_implied)

    @property
    def is_compilable(self) -> bool:
        return self.rules is not None

    @property
    def numbers_states(self) -> bool:
        """Whether all of its states can be listed by number."""
        return self.state_count is not None and self.state_at is not None

    def checked_state(self, state: State) -> State:
        """Return the state as the model writes it, or raise if the model cannot be in it."""
        if self.check_state is not None:
            return self.check_state(state)
        protocol.check_hashable("States", state)
        return state

    def player_of(self, state: State) -> int:
        """Return who is to move."""
        player = 0 if self.player is None else self.player(state)
        if player not in (0, 1) and player not in range(self.player_count):
            raise ValueError(
                f"player({state!r}) must be from 0 to {self.player_count - 1}, not {player!r}. If "
                "the game has more players, give the model their player_count."
            )
        return int(player)

    def rewards_of(self, reward: Any, state: State, action: Action) -> tuple[float, ...]:
        """Return a step's reward for each player of a game."""
        if not self.pays_each_player:
            if isinstance(reward, tuple | list):
                raise TypeError(
                    f"A reward is one number, not {reward!r}. {protocol.EACH_PLAYER_HINT}"
                )
            return float(reward), 0.0 - reward
        return protocol.checked_rewards(reward, self.player_count, "reward", state, action)

    def check_zero_sum(self, name: str) -> None:
        """Refuse a game that pays each player, for something that needs one number as a reward."""
        if self.pays_each_player:
            fault = "is not zero-sum" if self.player_count == 2 else "has more players"
            fault = "has hidden information" if isinstance(self.model, HistoryModel) else fault
            raise ValueError(
                f"{name} is for one player, or two in a zero-sum game of perfect information, and "
                f"this game {fault}. Use Auto, UCT or MonteCarlo."
            )

    def random_action(self, state: State, rng: np.random.Generator) -> Action:
        if self.sample_action is not None:
            return self.sample_action(state, rng)
        legal = protocol.listed_actions(self.model, state)
        return legal[int(rng.integers(len(legal)))]

    def checked_range(self) -> Range:
        """Return the range of undiscounted returns from any state. Either end may be infinite."""
        if self.return_range is None:
            return UNKNOWN_RANGE
        try:
            least, greatest = map(float, self.return_range)
        except (TypeError, ValueError):
            least = greatest = math.nan
        if not least <= greatest:
            raise ValueError(
                f"A model's return_range is a pair (least, greatest), not {self.return_range!r}."
            )
        return least, greatest

    def truncated_range(self) -> Range:
        """Return the range of returns once a discount or a horizon has left out part of each.

        What is left out is a weighted mean of returns from later states, and of the end's 0. So
        what remains can lie beyond the stated range, as when a reward's later cost is cut off.
        """
        least, greatest = self.checked_range()
        least_left_out, greatest_left_out = min(least, 0.0), max(greatest, 0.0)
        if self.pays_at_end:
            return least_left_out, greatest_left_out
        return least - greatest_left_out, greatest - least_left_out

    def may_keep(self, states: int) -> bool:
        """Return whether so many states can be kept for the next move, beside those it will add."""
        return bool(2 * states <= getattr(self.model, "room_for_states", math.inf))


def describe(model: Model) -> ModelDescription:
    """Read a model's optional attributes. Anything that is not a model is refused."""
    has_actions = hasattr(model, "legal_actions") or hasattr(model, "sample_action")
    if isinstance(model, type) or not (has_actions and hasattr(model, "sample")):
        raise TypeError(
            f"{model!r} is not a model: it needs legal_actions(state) and "
            "sample(state, action, rng). For a Gymnasium environment, use Agent(env, planner) "
            "or env.unwrapped.model."
        )
    fields: dict[str, Any] = {
        "is_game": bool(getattr(model, "two_player", hasattr(model, "player"))),
        "rules": compilable_rules(model.hidden_model if isinstance(model, HistoryModel) else model),
        "has_memory_limit": hasattr(model, "is_full"),
    }
    for name, default in ModelDescription._field_defaults.items():
        if name not in fields:
            fields[name] = getattr(model, name, default)
    count = fields["player_count"] if fields["is_game"] else 2
    fields["player_count"] = check_int("A game's player_count", count, 2, protocol.MAX_PLAYERS)
    return ModelDescription(model, **fields)
