"""The built-in problems: each is a model, and a Gymnasium environment around it."""

from mcts_gym.envs.boards.amazons import AmazonsModel
from mcts_gym.envs.boards.clobber import ClobberModel
from mcts_gym.envs.boards.env import AmazonsEnv, ClobberEnv
from mcts_gym.envs.sailing.env import SailingEnv
from mcts_gym.envs.sailing.model import SailingModel
from mcts_gym.envs.trees.bernoulli import BernoulliTreeModel
from mcts_gym.envs.trees.env import BernoulliTreeEnv, PGameEnv
from mcts_gym.envs.trees.p_game import PGameModel

__all__ = [
    "AmazonsEnv",
    "AmazonsModel",
    "BernoulliTreeEnv",
    "BernoulliTreeModel",
    "ClobberEnv",
    "ClobberModel",
    "PGameEnv",
    "PGameModel",
    "SailingEnv",
    "SailingModel",
]
