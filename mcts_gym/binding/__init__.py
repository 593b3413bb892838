"""A live environment, tied to the best model that there is for it."""

from typing import Any

import gymnasium as gym

from mcts_gym.adapters.petting_zoo import simultaneous_moves
from mcts_gym.binding.base import Binding
from mcts_gym.binding.belief import BeliefBinding
from mcts_gym.binding.cloned import GymCloneBinding, PettingZooBinding
from mcts_gym.binding.compiled import BuiltInAECBinding, bind_compiled, has_exact_model
from mcts_gym.binding.seats import InformationSetBinding, ModelSeatsBinding, PettingZooSeatsBinding
from mcts_gym.envs.base import EpisodeEnv, ModelEnv
from mcts_gym.envs.game import plays_all_seats
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.model.description import describe
from mcts_gym.model.rules import is_trusted
from mcts_gym.options import DEFAULT_OPTIONS, AgentOptions

__all__ = ["Binding", "bind", "has_exact_model"]


def bind(env: Any, options: AgentOptions = DEFAULT_OPTIONS) -> Binding:
    """Return a binding to a compiled model if one is exact, and otherwise to a clone."""
    if hasattr(env, "possible_agents") and hasattr(env, "agent_iter"):
        if options.hooks or options.skip_wrappers:
            raise ValueError("Hooks and skip_wrappers are for Gymnasium environments only.")
        return _bind_petting_zoo(env, options)
    if hasattr(env, "possible_agents") and not isinstance(env, gym.Env):
        raise simultaneous_moves()
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"Expected a Gymnasium environment, a vector of them or a PettingZoo AEC game, not "
            f"{env!r}. Make one with gym.make; for a model, call planner.plan(model, state)."
        )
    chain = WrapperChain(env, options.skip_wrappers)
    if not options.full_state:
        return _bind_game_fairly(env, chain, options) or BeliefBinding(env, chain, options)
    return bind_compiled(env, chain, options) or GymCloneBinding(env, chain, options)


def _bind_petting_zoo(env: Any, options: AgentOptions) -> Binding:
    game = getattr(env, "game", None)
    is_built_in = env is env.unwrapped and isinstance(game, ModelEnv) and not options.needs_clone
    if game and is_built_in and (options.full_state or not game.draws_model):
        return BuiltInAECBinding(game, WrapperChain(game), options, records_steps=False)
    if options.full_state:
        return PettingZooBinding(env, options)
    _check_is_alone(options)
    if options.resample:
        return InformationSetBinding(PettingZooBinding(env, options))
    return PettingZooSeatsBinding(env, options)


def _bind_game_fairly(env: gym.Env, chain: WrapperChain, options: AgentOptions) -> Binding | None:
    """Return a binding that searches a game's model fairly, or None if a clone must be used."""
    base = chain.base
    if not isinstance(base, EpisodeEnv) or not (game := describe(base.model)).is_game:
        return None
    if base.draws_model or not (inner := bind_compiled(env, chain, options)):
        return None
    if game.determinize:
        return InformationSetBinding(inner)
    if not plays_all_seats(base):  # Its opponent is then a part of the environment.
        return None
    shows_all = not (game.observe or game.information_state) or is_trusted(game.rules)
    if game.hides_information is False or shows_all:
        return inner
    _check_is_alone(options)
    return ModelSeatsBinding(env, inner, options)


def _check_is_alone(options: AgentOptions) -> None:
    if options.workers > 1:
        raise ValueError(
            "With full_state=False, a game can have workers only if it is a model with "
            "determinize(state, rng). Drop workers."
        )
