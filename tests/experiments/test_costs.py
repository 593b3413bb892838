"""After how many episodes training pays."""

import gymnasium as gym

from mcts_gym import Decision
from mcts_gym.experiments import compare


class Lottery(gym.Env):
    """Five steps. Each pays its action, and some noise that no agent can change."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.left = 5
        return 0, {}

    def step(self, action):
        self.left -= 1
        noise = 100 * self.np_random.random()
        return 0, action + noise, self.left == 0, False, {}


class Trained:
    num_timesteps = 10_000

    def __init__(self, action):
        self.action = action

    def predict(self, observation):
        return self.action


class Spender:
    def __init__(self, action, calls):
        self.action, self.calls = action, calls

    def plan(self, model, state, *, seed=None):
        return Decision(
            action=self.action,
            value=0,
            values={},
            visits={},
            simulations=1,
            steps=self.calls,
            stopped_by="steps",
        )


PLANNERS = {"poor": Spender(0, 10), "fair": Spender(1, 300), "dear": Spender(1, 900)}


def test_the_baseline_is_the_cheapest_planner_that_plays_as_well():
    nets = {f"net{action}": Trained(action) for action in range(3)}
    results = compare(Lottery, {**PLANNERS, **nets, "random": "random"}, episodes=4)
    assert [row["calls_per_episode"] for row in results.summary] == [55, 1505, 4505, 5, 5, 5, 5]
    found = [(row["agent"], row["against"], row["episodes"]) for row in results.break_even]
    assert found == [("net0", "poor", 201), ("net1", "fair", 7), ("net2", "fair", 7)]
    for net, ending in zip(nets, ("poor.", "fair.", "fair, and plays better."), strict=True):
        assert f"{net} has made fewer simulator calls than {ending}" in str(results)


def test_a_worse_policy_is_called_so_and_the_plot_is_drawn(tmp_path):
    agents = {"net": Trained(0), "fair": PLANNERS["fair"]}
    assert "than fair, but plays worse." in str(compare(Lottery, agents, episodes=4, out=tmp_path))
    assert (tmp_path / "cost.png").stat().st_size > 10_000
