"""Planners: frozen settings with ``plan(model, state, *, seed=None) -> Decision``."""

from mcts_gym.planners.alpha_beta import AlphaBeta
from mcts_gym.planners.archive.planner import ArchiveSearch
from mcts_gym.planners.auto.planner import Auto
from mcts_gym.planners.graph.baselines import ARTDP, MinimaxMonteCarlo, SparseSampling
from mcts_gym.planners.graph.graph_search import GraphSearch
from mcts_gym.planners.graph.pgid import PGID
from mcts_gym.planners.gumbel import Gumbel
from mcts_gym.planners.monte_carlo import MonteCarlo
from mcts_gym.planners.pac.best_arm import LUCB, UGapE
from mcts_gym.planners.pac.find_top_winner import FindTopWinner, UniformSampling
from mcts_gym.planners.pac.lil import LIL
from mcts_gym.planners.random_play import RandomPlay
from mcts_gym.planners.sequences.icem import ICEM
from mcts_gym.planners.uct.planner import UCT
from mcts_gym.planners.uct.view import SearchTree

__all__ = [
    "ARTDP",
    "ICEM",
    "LIL",
    "LUCB",
    "PGID",
    "UCT",
    "AlphaBeta",
    "ArchiveSearch",
    "Auto",
    "FindTopWinner",
    "GraphSearch",
    "Gumbel",
    "MinimaxMonteCarlo",
    "MonteCarlo",
    "RandomPlay",
    "SearchTree",
    "SparseSampling",
    "UGapE",
    "UniformSampling",
]
