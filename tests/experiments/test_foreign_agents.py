"""Other people's agents and models in a comparison."""

import gymnasium as gym
from sb3_contrib import MaskablePPO

from mcts_gym.experiments import compare


def test_a_match_shows_each_seat_and_says_who_may_know_only_one():
    game = {"branching": 2, "depth": 2, "tree_seed": 1}
    model = MaskablePPO("MlpPolicy", gym.make("mcts_gym/PGame-v0", **game))
    agents = {"best": "optimal", "PPO": model}
    results = compare("PGame", agents, matches=True, episodes=2, env_options=game)
    (row,), scores = results.summary, [each["score"] for each in results.episodes]
    assert [row["score_moving_first"], row["score_moving_second"]] == scores[:2] != scores[1::-1]
    assert [note.split()[0] for note in results.settings["cautions"]] == ["PPO"]
    assert "trained in only one" in str(results)
