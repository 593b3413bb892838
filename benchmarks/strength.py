"""How well the planners play. Needs the dev extra; name sections to run only those."""

import sys

import numpy as np
from joblib import Parallel, delayed

from mcts_gym import Table, solve
from mcts_gym.envs import ClobberModel, PGameModel, SailingModel
from mcts_gym.experiments import compare
from mcts_gym.experiments.papers.board_games import beats_bot
from mcts_gym.planners import UCT, GraphSearch

JOBS = 2


def sailing():
    lake = SailingModel()
    solution = solve(lake)
    values = Table.of(lake, solution.value).rows
    noisy = values * np.random.default_rng(0).uniform(0.9, 1.1, len(values))
    agents = {
        "UCT": UCT(simulations=10_000),
        "UCT, independent samples": UCT(simulations=10_000, common_random_numbers=False),
        "UCT, noisy evaluator": UCT(simulations=10_000, evaluator=noisy),
        "the paper's UCT, noisy evaluator": UCT.paper_mdp(simulations=10_000, evaluator=noisy),
        "GraphSearch": GraphSearch(steps=500_000),
    }
    optimum = -np.mean([solution.value((0, 0, wind, 0)) for wind in range(8)])
    for row in compare("Sailing-v0", agents, episodes=50, jobs=JOBS).summary:
        excess, margin = row["regret"] / optimum, row["regret_margin"] / optimum
        print(f"{row['agent']}: {excess:.1%} ± {margin:.1%} above the optimal cost")


def p_games():
    models = [PGameModel(2, 20, seed) for seed in range(1_000, 1_300)]
    solutions = [solve(model) for model in models]
    for planner in (UCT(simulations=10_000), UCT(simulations=10_000, table_size=1_000)):
        actions = (planner.plan(model, (0, 0), seed=0).action for model in models)
        failures = sum(
            each.regret((0, 0), a) > 0 for each, a in zip(solutions, actions, strict=True)
        )
        print(f"{planner} fails on {failures} of {len(models)} trees")


def clobber():
    for budget in ({"simulations": 2_000}, {"seconds": 0.02}):
        games = (delayed(beats_bot)(n, ClobberModel(), UCT(**budget), **budget) for n in range(200))
        print(
            f"With {budget} each, UCT beats OpenSpiel in {sum(Parallel(JOBS)(games))} of 200 games"
        )


def control():
    tasks = {
        "CartPole-v1": (UCT(simulations=200), 20, {}),
        "Pendulum-v1": (UCT(simulations=100, horizon=20), 6, {}),
        "minigrid:MiniGrid-Empty-6x6-v0": (UCT(simulations=100, horizon=30), 6, {}),
        "InvertedPendulum-v5": (UCT(simulations=100), 6, {"max_episode_steps": 200}),
    }
    for name, (planner, episodes, options) in tasks.items():
        print(compare(name, [planner, "random"], episodes=episodes, env_options=options, jobs=JOBS))


if __name__ == "__main__":
    for section in (sailing, p_games, clobber, control):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
