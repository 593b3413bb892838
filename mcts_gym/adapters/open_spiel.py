"""OpenSpiel's games as models."""

import contextlib
import functools
import operator
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Discrete

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.model.protocol import Outcome, Transition

if TYPE_CHECKING:
    import pyspiel

# As of OpenSpiel 2.0. The fault corrupts memory, so no trial could find it safely.
_BROKEN_CLONES = {"morpion_solitaire"}
_TRIAL_STEPS = 12


class SpielState:
    """An OpenSpiel state that is never changed again. Equal histories are equal states.

    Attributes:
        raw: The ``pyspiel.State``. Clone it before applying actions.
    """

    __slots__ = ("history", "raw")

    def __init__(self, raw: "pyspiel.State", history: tuple[int, ...] | None) -> None:
        self.raw, self.history = raw, history  # A rollout's has no history: it changes in place.

    def __hash__(self) -> int:
        return hash(self.history)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpielState) and self.history == other.history

    def __repr__(self) -> str:
        return f"<after {self.raw.history()}>"


class OpenSpielModel:
    """A sequential game, for any number of players.

    Chance nodes are drawn as part of the move before them. Planners accept a ``pyspiel.State``
    wherever they take a state, and `make_env` turns the model into an environment. A planner
    that is given this model reads hidden cards: to plan fairly, wrap it in `InformationSets`.

    Args:
        game: A ``pyspiel.Game``, or a string such as ``"connect_four"``.
    """

    is_trusted = True  # Its rollouts change their states in place, on purpose.

    def __init__(self, game: "pyspiel.Game | str") -> None:
        try:
            import pyspiel
        except ImportError:
            raise ImportError("OpenSpielModel needs OpenSpiel: pip install open_spiel") from None
        self.game = game = pyspiel.load_game(game) if isinstance(game, str) else game
        kind, types = game.get_type(), pyspiel.GameType
        self.two_player, self.player_count = game.num_players() > 1, game.num_players()
        self.zero_sum = kind.utility in (types.Utility.ZERO_SUM, types.Utility.CONSTANT_SUM)
        self._pays_each = self.player_count > 2 or (self.two_player and not self.zero_sum)
        self.hides_information = kind.information != types.Information.PERFECT_INFORMATION
        self._has_tensor = kind.provides_observation_tensor
        self._has_information_tensor = kind.provides_information_state_tensor
        self._has_information_state = kind.provides_information_state_string
        self._has_string = kind.provides_observation_string
        if kind.dynamics == types.Dynamics.SIMULTANEOUS:
            raise ValueError(
                f"{kind.short_name} has simultaneous moves, and planners take turns. Plan in "
                "pyspiel.convert_to_turn_based(game), with full_state=False."
            )
        faults = {
            "is not sequential": kind.dynamics != types.Dynamics.SEQUENTIAL,
            "draws its own chance": kind.chance_mode == types.ChanceMode.SAMPLED_STOCHASTIC,
            "crashes when its states are cloned": kind.short_name in _BROKEN_CLONES,
        }
        if found := [fault for fault, applies in faults.items() if applies]:
            raise ValueError(
                f"{kind.short_name} {' and '.join(found)}. OpenSpielModel takes sequential games "
                "whose chance is in chance nodes."
            )
        # With rewards along the way, the utilities do not bound what is still to come.
        self.pays_at_end = kind.reward_model == types.RewardModel.TERMINAL
        utilities = game.min_utility(), game.max_utility()
        self.return_range = utilities if self.pays_at_end else None
        self.max_actions = game.num_distinct_actions()
        self.action_space = Discrete(self.max_actions)

    def initial_state(self, seed: Seed = 0) -> SpielState:
        """Return the first decision. `seed` draws any chance events that come before it."""
        raw = self.game.new_initial_state()
        _resolve_chance_nodes(raw, as_generator(seed))
        return self.check_state(raw)

    def check_state(self, state: Any) -> SpielState:
        if isinstance(state, SpielState):
            return state
        if not hasattr(state, "is_chance_node") or str(state.get_game()) != str(self.game):
            raise ValueError(f"{state!r} is not a state of {self.game}.")
        if state.is_chance_node():
            raise ValueError("Chance is to move, not a player: apply a chance outcome first.")
        return SpielState(state.clone(), tuple(state.history()))

    def player(self, state: object) -> int:
        return max(int(self.check_state(state).raw.current_player()), 0)

    def observe(self, state: object) -> np.ndarray:
        """Return the observation tensor of the player to move, or else the information state's."""
        if not (self._has_tensor or self._has_information_tensor):
            raise ValueError(f"OpenSpiel gives no observation tensor for {self.game}.")
        return self.observe_as(state, self.player(state))

    def observe_as(self, state: object, player: int) -> Any:
        """Return what any player sees: a tensor if there is one, and else text."""
        raw = self.check_state(state).raw
        if self._has_tensor:
            return np.array(raw.observation_tensor(player), np.float32)
        if self._has_information_tensor:
            return np.array(raw.information_state_tensor(player), np.float32)
        return self._text_for(raw, player)

    def information_state(self, state: object) -> str:
        """Return, as text, what the player to move has seen."""
        return self._text_for(self.check_state(state).raw, self.player(state))

    @functools.cached_property
    def determinize(self) -> Callable[[object, np.random.Generator], SpielState] | None:
        """The game's own resampler, unless it has none or a trial shows it to leak."""
        is_wanted = self.hides_information and self.two_player
        with _native_errors_hidden():  # OpenSpiel also prints the error that it raises.
            return self._resampled if is_wanted and self._resamples_fairly() else None

    def legal_actions(self, state: object) -> list[int]:
        return self.check_state(state).raw.legal_actions()

    def sample(self, state: object, action: int, rng: np.random.Generator) -> Outcome:
        checked = self._check_move(state, action)
        after, reward, terminated = self.sample_in_playout(checked, action, rng)
        return SpielState(after.raw, tuple(after.raw.history())), reward, terminated

    def sample_in_playout(
        self, state: SpielState, action: int, rng: np.random.Generator
    ) -> Outcome:
        """Do as `sample` does, but clone once for a whole rollout and then move in place."""
        raw = state.raw if state.history is None else state.raw.clone()
        before = raw.returns() if self._pays_each else raw.player_return(0)
        raw.apply_action(action)
        _resolve_chance_nodes(raw, rng)
        if self._pays_each:
            reward: Any = tuple(map(operator.sub, raw.returns(), before))
        else:
            reward = raw.player_return(0) - before
        return SpielState(raw, None), reward, raw.is_terminal()

    def transitions(self, state: object, action: int) -> list[Transition]:
        raw = self._check_move(state, action).raw
        before = raw.player_return(0)
        return [
            (probability, self.check_state(end), end.player_return(0) - before, end.is_terminal())
            for probability, end in _chance_outcomes(raw.child(action), 1.0)
        ]

    def _text_for(self, raw: "pyspiel.State", player: int) -> str:
        if self._has_information_state:
            return str(raw.information_state_string(player))
        if self._has_string:
            return str(raw.observation_string(player))
        return str(raw.observation_tensor(player) if self.hides_information else raw)

    def _resampled(self, state: object, rng: np.random.Generator) -> SpielState:
        raw = self.check_state(state).raw
        drawn = raw.resample_from_infostate(raw.current_player(), rng.random)
        return SpielState(drawn, tuple(drawn.history()))

    def _resamples_fairly(self) -> bool:
        """Return whether, in random play, a resampled state depends only on what its player saw."""
        rng = np.random.default_rng(0)
        state = self.initial_state(rng)
        for seed in range(_TRIAL_STEPS):
            try:
                drawn = self._resampled(state, np.random.default_rng(seed))
            except RuntimeError:  # OpenSpiel's error, if the game has no resampler.
                return False
            again = self._resampled(self._resampled(state, rng), np.random.default_rng(seed))
            is_alike = self.information_state(drawn) == self.information_state(state)
            if not is_alike or (again, str(again.raw)) != (drawn, str(drawn.raw)):
                return False
            state, _, has_ended = self.sample(state, rng.choice(self.legal_actions(state)), rng)
            state = self.initial_state(rng) if has_ended else state
        return True

    def _check_move(self, state: object, action: int) -> SpielState:
        checked = self.check_state(state)
        if action not in (legal := checked.raw.legal_actions()):
            raise ValueError(
                f"Action {action!r} is illegal in {checked!r}; the legal ones are {legal}."
            )
        return checked


def _resolve_chance_nodes(raw: "pyspiel.State", rng: np.random.Generator) -> None:
    while raw.is_chance_node():
        remaining, outcomes = rng.random(), raw.chance_outcomes()
        drawn = (outcome for outcome, p in outcomes if (remaining := remaining - p) < 0)
        raw.apply_action(next(drawn, outcomes[-1][0]))


def _chance_outcomes(raw: "pyspiel.State", reach: float) -> Iterator[tuple[float, "pyspiel.State"]]:
    if not raw.is_chance_node():
        yield reach, raw
        return
    for outcome, probability in raw.chance_outcomes():
        yield from _chance_outcomes(raw.child(outcome), reach * probability)


@contextlib.contextmanager
def _native_errors_hidden() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # There may be no such stream.
            stack.callback(os.close, shown := os.dup(2))
            stack.callback(os.dup2, shown, 2)
            os.dup2(stack.enter_context(open(os.devnull, "w")).fileno(), 2)
        yield
