"""A game with hidden information, as a model whose states are information sets.

Searched by max^n, it gives the method of "Information Set Monte Carlo Tree Search" (Cowling, Powley
and Whitehouse, 2012) in which every player has a tree. A state's legal actions are part of what its
player knows, so no action is ever unavailable at a node.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from mcts_gym.introspect.objects import leaf_values
from mcts_gym.model.description import describe
from mcts_gym.model.histories import (
    UNNUMBERED,
    History,
    HistoryModel,
    RootHistory,
    actions_key,
    drawn_from,
    hidden_part,
    observation_key,
)
from mcts_gym.model.protocol import Action, Model, State, listed_actions

_TRIAL_STEPS = 100


class InformationSet(History):
    """What the player to move has seen and done since the root, with one state that agrees.

    Attributes:
        pasts: For each player, the number of their latest information set and their action in it.
    """

    __slots__ = ("pasts",)
    pasts: tuple[Hashable, ...]


class InformationSets(HistoryModel):
    """A game as its players know it. A planner that is given this cannot read hidden cards.

    Plan from any state of the game: ``planner.plan(InformationSets(game), state)``. Each simulation
    begins with the game's ``determinize``, and every player in it acts only on what they have seen.

    Args:
        game: A model with ``determinize(state, rng)``, and with ``observe(state)`` or
            ``information_state(state)`` for what the player to move knows.
    """

    zero_sum = False  # Each player has values of their own, since each knows something else.

    def __init__(self, game: Model) -> None:
        self._game = described = describe(game)
        if not described.is_game or described.samples_actions:
            raise ValueError("Information sets need a game: player(state) and listed actions.")
        knowledge = described.information_state or described.observe
        if knowledge is None:
            raise ValueError(
                "Information sets need to know what a player sees. Give the model observe(state), "
                "for the player to move."
            )
        super().__init__(game)
        self._knowledge: Callable[[State], Any] = knowledge
        self.player_count = described.player_count
        least, greatest = described.checked_range()
        if not described.pays_each_player:
            least, greatest = min(least, -greatest), max(greatest, -least)
        self.return_range = least, greatest

    def check_state(self, state: State) -> History:
        """Return the information set of a state's player, which keeps nothing else of the state."""
        if isinstance(state, History):
            return state
        game = self._game
        if game.determinize is None:
            raise ValueError(
                "To plan from a state alone, the game needs determinize(state, rng). Without one, "
                "follow the whole game with Agent(env, full_state=False)."
            )
        state = game.checked_state(state)
        drawn = game.determinize(state, np.random.default_rng(0))
        if drawn is None:
            raise TypeError(f"determinize must return a state such as {state!r}, not {drawn!r}.")
        if self._known_in(drawn) != self._known_in(state):
            raise ValueError(
                f"determinize turned {state!r} into {drawn!r}, which the player to move can tell "
                "apart. It must keep their turn, their observation and their legal actions."
            )
        return RootHistory([drawn], self._knowledge)

    def redraws_anything(self, state: State, rng: np.random.Generator) -> bool:
        """Return whether `determinize` changes any state of a short random game from this one."""
        game, start = self._game, state
        for _ in range(_TRIAL_STEPS):
            before = leaf_values(state, game.model)
            if game.determinize and leaf_values(game.determinize(state, rng), game.model) != before:
                return True
            state, _, has_ended = game.model.sample(state, game.random_action(state, rng), rng)
            state = start if has_ended or not len(listed_actions(game.model, state)) else state
        return False

    def observe(self, state: State) -> Any:
        return (self._game.observe or self._knowledge)(hidden_part(state))

    def player(self, state: History) -> int:
        return self._game.player_of(state.hidden)

    def sample(self, state: History, action: Action, rng: np.random.Generator) -> Any:
        root, mover = state.root, self.player(state)
        hidden, rewards, terminated = self._step(self.hidden_model.sample, state, action, rng)
        after = InformationSet(hidden, UNNUMBERED, root)
        pasts = state.pasts if isinstance(state, InformationSet) else (None,) * self.player_count
        after.pasts = (*pasts[:mover], (state.number, action), *pasts[mover + 1 :])
        if not terminated:
            known = self._known_in(hidden)
            seen = after.pasts[known[0]], known
            after.number = root.numbers.setdefault(seen, 1 + len(root.numbers))
        return after, rewards, terminated

    def sample_in_playout(self, state: History, action: Action, rng: np.random.Generator) -> Any:
        hidden, rewards, terminated = self._step(self._sample_in_playout, state, action, rng)
        return History(hidden, UNNUMBERED, state.root), rewards, terminated

    def _step(
        self, sample: Callable[..., Any], state: History, action: Action, rng: np.random.Generator
    ) -> tuple[State, Any, bool]:
        game, hidden = self._game, state.hidden
        if state is state.root:
            hidden = drawn_from(state, rng)
            hidden = game.determinize(hidden, rng) if game.determinize else hidden
            if state.root.actions and action not in listed_actions(game.model, hidden):
                action = game.random_action(hidden, rng)  # The belief is lost.
        after, reward, terminated = sample(hidden, action, rng)
        return after, reward if game.pays_each_player else (reward, -reward), terminated

    def _known_in(self, hidden: State) -> tuple[int, Hashable, Hashable]:
        legal = actions_key(listed_actions(self.hidden_model, hidden))
        return self._game.player_of(hidden), observation_key(self._knowledge(hidden)), legal
