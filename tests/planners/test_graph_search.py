"""GraphSearch, with and without an evaluator."""

from collections import Counter

import numpy as np
import pytest

from mcts_gym import Table, solve
from mcts_gym.envs import SailingModel
from mcts_gym.planners import (
    GraphSearch,
)
from mcts_gym.planners.graph import base, graph_search, solving
from tests.planners.problems import cost_ratio, frozen_lake
from tests.toy_models import GAMBLE, Chain, Scripted


def test_it_sails_with_no_evaluator():
    assert cost_ratio(lambda rng: GraphSearch(steps=100_000), 8) < 1.05


def test_it_stratifies_its_samples():
    """A hundred independent samples would err by 0.046 on average."""
    python = [
        GraphSearch(steps=200).plan(Scripted(GAMBLE), "start", seed=s).values["gamble"]
        for s in range(20)
    ]
    assert python == pytest.approx([0.3] * 20, abs=0.025)
    # Beside the goal, a step towards it arrives one time in three.
    lake, planner = frozen_lake(), GraphSearch(steps=400, horizon=1)
    compiled = [planner.plan(lake, 14, seed=s).values[2] for s in range(20)]
    assert compiled == pytest.approx([1 / 3] * 20, abs=0.025)


def test_it_sees_through_a_noisy_evaluator():
    lake, rng = SailingModel(), np.random.default_rng(0)
    solution = solve(lake)
    values = Table.of(lake, solution.value).rows
    regrets = []
    for index in rng.integers(24 * 99, size=300):
        planner = GraphSearch(steps=1000, evaluator=values * rng.uniform(0.9, 1.1, len(values)))
        state = lake.state_at(index)
        regrets.append(solution.regret(state, planner.plan(lake, state, seed=rng).action))
    assert np.mean(regrets) < 0.07


def test_a_full_graph_stops_the_search(monkeypatch):
    monkeypatch.setitem(base.MAX_ROWS, "nodes", 600)
    assert (
        GraphSearch(steps=10**6).plan(SailingModel(), (0, 0, 0, 0), seed=0).stopped_by == "memory"
    )


def test_stratifying_leaves_a_models_draws_independent():
    class Dice(Chain):
        def sample(self, state, action, rng):
            return 1, float(len({rng.integers(6), rng.integers(6), int(6 * rng.random())})), True

    distinct = 6 * (1 - (5 / 6) ** 3)
    assert GraphSearch(steps=3000).plan(Dice(1), 0, seed=0).value == pytest.approx(
        distinct, abs=0.04
    )


@pytest.mark.parametrize("size", [3, 400, 800])
def test_it_counts_a_cycle_up_to_the_horizon(size):
    ring = {cell: {step: ((cell + step) % size, 1) for step in (1, 8)} for cell in range(size)}
    assert GraphSearch(horizon=100).plan(Scripted(ring), 0, seed=0).value == pytest.approx(100)


DETOUR = {
    "start": {"walk": ("a", 0), "jump": [(0.3, "prize", 0), (0.7, "end", 0)], "quit": ("end", 1)},
    "a": {"on": ("b", 0)},
    "b": {"on": ("prize", 0)},
    "prize": {"cash": ("end", 100)},
}


def test_it_opens_a_state_that_it_first_met_at_the_horizon():
    found = [
        GraphSearch(horizon=3, steps=1_000).plan(Scripted(DETOUR), "start", seed=s)
        for s in range(20)
    ]
    assert [each.value for each in found] == pytest.approx([30] * 20, abs=2)


def test_it_explores_past_an_evaluator_that_agrees_with_itself():
    moves = {n: {"stop": ("end", 0), "invest": (n + 1, -1)} for n in range(6)}
    model = Scripted(moves | {6: {"cash": ("end", 100)}})
    found = GraphSearch(steps=5_000, evaluator=lambda state: 0.0).plan(model, 0, seed=0)
    assert (found.action, found.value) == ("invest", pytest.approx(94, abs=10))


@pytest.fixture
def shortest_lookahead(monkeypatch):
    monkeypatch.setattr(graph_search, "_BACKUPS_PER_PYTHON_CALL", 0)
    monkeypatch.setattr(solving, "_LEAST_WORK", 0)


@pytest.mark.usefixtures("shortest_lookahead")
def test_a_short_lookahead_does_not_make_waiting_look_cheap():
    corridor = {n: {"wait": (n, -0.01), "on": (n + 1 if n < 5 else "end", -1)} for n in range(6)}
    found = GraphSearch(steps=100).plan(Scripted(corridor), 0, seed=0)
    assert (found.action, found.value) == ("on", pytest.approx(-6))


@pytest.mark.usefixtures("shortest_lookahead")
@pytest.mark.parametrize(("discount", "value"), [(1, 1_000), (0.99, 100)])
def test_a_short_lookahead_still_counts_the_whole_horizon(discount, value):
    ring = Scripted({n: {"on": ((n + 1) % 3, 1)} for n in range(3)})
    assert GraphSearch(discount=discount).plan(ring, 0).value == pytest.approx(value, rel=1e-3)


@pytest.mark.usefixtures("shortest_lookahead")
def test_a_horizon_that_is_given_is_solved_exactly():
    moves = {
        0: {"annuity": (1, 0), "lump": (2, 50)},
        1: {"on": (1, 1)},
        2: {"on": (2, 0)},
    }
    for planner in (GraphSearch(horizon=100), GraphSearch(horizon=200).within(100)):
        assert planner.plan(Scripted(moves), 0).values == pytest.approx({"annuity": 99, "lump": 50})


def test_its_samples_go_where_there_is_chance():
    calls = Counter()

    class Lottery:
        def legal_actions(self, state):
            return range(3)

        def sample(self, state, action, rng):
            calls[state] += 1
            if state == "start":
                return "draw", float(action), action > 0
            return "end", 400.0 * (rng.random() < 0.02), True

    assert GraphSearch(steps=900).plan(Lottery(), "start", seed=0).action == 0
    assert calls["draw"] > 2 * calls["start"]
