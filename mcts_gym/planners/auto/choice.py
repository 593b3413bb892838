"""Which planner suits which kind of problem, and why."""

import math
from typing import Any, NamedTuple

from mcts_gym.model.protocol import UNCOUNTABLE
from mcts_gym.planners.archive.planner import ArchiveSearch
from mcts_gym.planners.auto.traits import Traits
from mcts_gym.planners.graph.graph_search import GraphSearch
from mcts_gym.planners.sequences.icem import ICEM
from mcts_gym.planners.uct.planner import UCT

# For how many moves' calls a graph is worth it: where other planners do well, and where none does.
_MOVES_TO_A_GRAPH, _MOST_MOVES_TO_A_GRAPH = 3, 150
_MOST_ACTIONS_IN_SEQUENCES = 32
_SAMPLES_AGAINST_NOISE, _SAMPLES_AGAINST_CRASHES = 4, 2
_FORESIGHT_OF_CRASHES = 2.6  # Times the cube root of the calls: 38 steps for 3,000.
_SHORTEST_LOOKAHEAD, _LONGEST_LOOKAHEAD = 3, 1_000


class Choice(NamedTuple):
    kind: Any
    reason: str
    settings: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    is_on_trial: bool = False  # Whether it is wrong unless half of the budget samples every state.


FOR_GAMES = Choice(UCT, "It is a game for two, so a tree search weighs the other player's replies.")
UNPROBED = Choice(
    UCT, "The budget is too small to find out more, and a tree search suits any problem."
)


def choose(traits: Traits, calls: float, can_place_actions: bool) -> Choice:
    """`calls` are those of one move. `can_place_actions` is for actions that are not listed."""
    is_listed = traits.actions < UNCOUNTABLE
    if is_listed and traits.states and _affords_a_graph(traits, traits.states, calls):
        return Choice(
            GraphSearch,
            f"Its states recur, and there seem to be only some {_rounded(traits.states)}, so they "
            "can all be sampled and solved.",
            is_on_trial=not traits.has_chance and _needs_exploring(traits),
        )
    if _needs_exploring(traits):
        chance = "" if traits.has_chance else "No randomness was seen. "
        return Choice(
            ArchiveSearch,
            f"{chance}Nearby states give the same reward, so the search looks for a distant one.",
        )
    if not is_listed and can_place_actions:
        return _sequence_search(
            traits, calls, "Its actions are continuous, so sequences of them are refined."
        )
    is_control = traits.has_floats and traits.has_fixed_actions and traits.is_dense
    if is_control and not traits.is_noisy and traits.actions <= _MOST_ACTIONS_IN_SEQUENCES:
        return _sequence_search(
            traits,
            calls,
            "Its states are continuous, every step is paid, and chance matters little, so "
            "sequences of actions are refined.",
        )
    return _tree_search(traits, calls)


def _needs_exploring(traits: Traits) -> bool:
    shows_nothing = not traits.is_dense and not traits.is_scored_at_end
    return shows_nothing and not (traits.has_chance and (traits.episode_length or traits.reach))


def _affords_a_graph(traits: Traits, states: float, calls: float) -> bool:
    has_rival = not traits.has_chance or (traits.is_dense and traits.memory is not None)
    moves = _MOVES_TO_A_GRAPH if has_rival else _MOST_MOVES_TO_A_GRAPH
    return states * traits.actions * traits.outcomes <= moves * calls


def _sequence_search(traits: Traits, calls: float, reason: str) -> Choice:
    """The best sequence under one luck may escape a crash by a hair, which other luck undoes."""
    if traits.has_chance and traits.reach:
        reason += " An action's effect is soon over, so they are short, and are played many times."
        samples = max(_SAMPLES_AGAINST_NOISE, round(math.sqrt(calls) / traits.reach))
        return Choice(ICEM, reason, {"samples": samples, "horizon": traits.reach})
    if traits.is_noisy:
        reason += " It is noisy, so each is played several times."
        return Choice(ICEM, reason, {"samples": _SAMPLES_AGAINST_NOISE})
    if traits.has_chance and traits.can_crash:
        reason += " Bad luck can end it at a heavy loss, so they are long, and are played twice."
        horizon = math.ceil(min(_FORESIGHT_OF_CRASHES * calls ** (1 / 3), calls / 8))
        return Choice(ICEM, reason, {"samples": _SAMPLES_AGAINST_CRASHES, "horizon": horizon})
    return Choice(ICEM, reason)


def _tree_search(traits: Traits, calls: float) -> Choice:
    """Long rollouts bury the first move in noise, and short ones miss a distant reward."""
    reason = "It has too many states to solve, so a tree is searched"
    calls_an_action = calls / min(traits.actions, math.sqrt(calls))
    lookahead = math.sqrt(calls_an_action) / 2 if traits.is_dense else calls_an_action / 4
    lookahead = max(_SHORTEST_LOOKAHEAD, int(lookahead))
    if traits.is_dense and traits.memory:
        lasting = math.ceil(3 * max(traits.memory, 2))  # Half of the effects outlast the median.
        limit = "an action's effect lasts" if lasting < lookahead else "the budget affords"
        return Choice(UCT, f"{reason}, as far as {limit}.", {"horizon": min(lasting, lookahead)})
    if lookahead >= _LONGEST_LOOKAHEAD or (traits.episode_length or math.inf) <= 4 * lookahead:
        return Choice(UCT, f"{reason}, to the end of the episode.")
    return Choice(UCT, f"{reason}, as far as the budget affords.", {"horizon": lookahead})


def _rounded(count: float) -> str:
    return f"{round(count, 1 - math.floor(math.log10(count))):,.0f}"
