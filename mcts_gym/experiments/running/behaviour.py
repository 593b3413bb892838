"""Knowing an environment by what it is made of and how it plays, whatever its name."""

import contextlib
from typing import Any

from mcts_gym.experiments.running.actors import RandomActor
from mcts_gym.experiments.running.fingerprint import fingerprint
from mcts_gym.experiments.running.isolation import seeded_globals
from mcts_gym.experiments.setup.problem import Problem
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.introspect.libraries import is_built_in

_STEPS = 100


def behaviour_of(problem: Problem) -> str:
    """Play shows what code does not, such as the contents of a data file.

    It counts only if it repeats, or nothing with unseeded chance could ever resume.
    """
    with problem.make() as env:
        classes = [type(layer) for layer in WrapperChain(env).all_layers]
    # A built-in game's opponent could take long.
    if problem.is_registered and is_built_in(classes[-1]) and not problem.wrappers:
        return fingerprint(classes)
    first = _random_play(problem)
    return fingerprint([classes, first if first == _random_play(problem) else None])


def _random_play(problem: Problem) -> list[Any]:
    found, is_over = [], True
    # What an environment makes of random actions is no reason to refuse the agents.
    with seeded_globals(0), problem.make() as env, contextlib.suppress(Exception):
        actor = RandomActor(env, 0)
        for step in range(_STEPS):
            if is_over:
                observation, info = env.reset(seed=step)
            observation, reward, terminated, truncated, info = env.step(
                actor.act(observation, info)
            )
            is_over = bool(terminated or truncated)
            found.append((fingerprint(observation), float(reward), is_over))
    return found
