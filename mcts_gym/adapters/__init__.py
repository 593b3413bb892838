"""Other people's problems as models. `Agent` picks one by itself for any environment."""

from mcts_gym.adapters.open_spiel import OpenSpielModel
from mcts_gym.adapters.petting_zoo import PettingZooModel
from mcts_gym.adapters.sampled_tree import SampledTree
from mcts_gym.adapters.toy_text import ToyTextModel

__all__ = ["OpenSpielModel", "PettingZooModel", "SampledTree", "ToyTextModel"]
