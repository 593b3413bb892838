"""Monte-Carlo planning for Gymnasium. Importing this package registers its environments."""

import gymnasium

from mcts_gym.agent import Agent
from mcts_gym.cloning.errors import BeliefWarning, CloneWarning, ForesightWarning
from mcts_gym.envs.custom import make_env
from mcts_gym.exact import OptimalPlay, Solution, solve
from mcts_gym.guidance.table import Table
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.information_sets import InformationSets
from mcts_gym.model.protocol import Model
from mcts_gym.moved import install_aliases as _install_aliases
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.planner import Planner

__all__ = [
    "Agent",
    "BeliefWarning",
    "CloneWarning",
    "CompiledModel",
    "Decision",
    "ForesightWarning",
    "InformationSets",
    "Model",
    "OptimalPlay",
    "Planner",
    "Solution",
    "Table",
    "make_env",
    "solve",
]
__version__ = "0.6.0"

_install_aliases()

gymnasium.register("mcts_gym/Sailing-v0", "mcts_gym.envs:SailingEnv", max_episode_steps=10_000)
gymnasium.register("mcts_gym/PGame-v0", "mcts_gym.envs:PGameEnv")
gymnasium.register("mcts_gym/BernoulliTree-v0", "mcts_gym.envs:BernoulliTreeEnv")
gymnasium.register("mcts_gym/Clobber-v0", "mcts_gym.envs:ClobberEnv")
gymnasium.register("mcts_gym/Amazons-v0", "mcts_gym.envs:AmazonsEnv")
