"""Compiled UCT against the same search, on the same rules, as plain Python."""

from timing import rates, report

from mcts_gym.envs import BernoulliTreeModel, ClobberModel, PGameModel, SailingModel
from mcts_gym.planners import UCT


class PlainModel:
    """Calls the rules directly, without the checks that a built-in model makes in Python."""

    def __init__(self, model):
        self.legal_actions, self.sample = model._legal_actions, model.rules.step
        self.return_range = model.return_range
        if model.two_player:
            self.player = model.rules.player


def compare(model, state, simulations):
    planner = UCT(simulations=simulations, outcome_widening=1)
    models = {"compiled": model, "python": PlainModel(model)}
    runs = {
        name: lambda seed, each=each: planner.plan(each, state, seed=seed).simulations
        for name, each in models.items()
    }
    report(type(model).__name__, *rates(runs, rounds=5).values(), "simulations")


if __name__ == "__main__":
    compare(SailingModel(), (0, 0, 0, 0), 1_000)
    compare(PGameModel(), (0, 0), 10_000)
    compare(BernoulliTreeModel(), (0, 0), 20_000)
    compare(ClobberModel(), ClobberModel().initial_state(), 1_000)
