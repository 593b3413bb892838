"""Ordinary problems for one player, each with the rule that a practitioner would write.

Each is a class of compiled rules whose state is a vector of floats, all of it observed. The class
also has `first_state(rng)`, `rule(observation)`, an `action_space` and an episode's `length`.
Problems and rules are model-written.
"""

import numpy as np
from gymnasium.wrappers import TransformReward

from mcts_gym import CompiledModel, make_env

from .development import DEVELOPMENT
from .held_out import HELD_OUT
from .reference import REFERENCE

GROUPS = {"reference": REFERENCE, "development": DEVELOPMENT, "held-out": HELD_OUT}


def environment(problem, cloned=False):
    """Make a problem's environment. With `cloned`, a wrapper makes an agent plan in a clone."""
    rules = problem()
    model = CompiledModel(
        rules,
        initial_state=lambda rng: np.array(rules.first_state(rng), np.float64),
        action_space=problem.action_space,
    )
    env = make_env(model, max_episode_steps=problem.length)
    return TransformReward(env, float) if cloned else env
