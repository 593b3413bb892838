"""A decision's errors and expected line, and how they are shown."""

import math
import pickle
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest

from mcts_gym import Agent, solve
from mcts_gym.envs import BernoulliTreeModel, PGameModel
from mcts_gym.planners import (
    ARTDP,
    ICEM,
    UCT,
    AlphaBeta,
    ArchiveSearch,
    Auto,
    GraphSearch,
    Gumbel,
    MonteCarlo,
    RandomPlay,
    UGapE,
)
from tests.toy_envs import Corridor
from tests.toy_games import TreeModel, max_n_values, random_tree
from tests.toy_models import GAMBLE, Scripted, ScriptedGame, Uncompiled

# Each state has other actions, so a line cannot be read off the root's.
DETOUR = {
    "start": {"stop": ("end", 2), "east": ("a", -1)},
    "a": {"rest": ("end", 0), "climb": ("b", -1), "back": ("end", 1)},
    "b": {"dig": ("end", 9), "leave": ("end", 0)},
}


class Noisy:
    """Two steps. The first action sets the mean of the return, and its noise."""

    def legal_actions(self, state):
        return [(0, 1), (0,), ()][state]

    def sample(self, state, action, rng):
        return state + 1, rng.normal(0.1 * action, 1 + action), state == 1


@pytest.mark.parametrize(
    "planner",
    [MonteCarlo(simulations=100), UCT(simulations=200), Gumbel(simulations=100)],
    ids=repr,
)
def test_errors_are_the_spread_of_values_from_seed_to_seed(planner):
    decisions = [planner.plan(Noisy(), 0, seed=seed) for seed in range(200)]
    for action in (0, 1):
        misses = [(each.values[action] - 0.1 * action) / each.errors[action] for each in decisions]
        assert np.std(misses) == pytest.approx(1, abs=0.2)


def test_autos_errors_cover_the_true_value():
    decisions = [Auto(steps=600).plan(Noisy(), 0, seed=seed) for seed in range(60)]
    misses = [(each.value - 0.1 * each.action) / each.errors[each.action] for each in decisions]
    assert np.std(misses) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("kind", [MonteCarlo, UCT])
def test_a_teams_errors_are_those_of_all_its_samples(kind):
    env = gym.make("mcts_gym/BernoulliTree-v0", depth=1)
    agent = Agent(env, kind(simulations=2_000), seed=0, workers=2)
    env.reset(seed=0)
    decision = agent.plan()
    for action, mean in decision.values.items():
        expected = math.sqrt(mean * (1 - mean) / (decision.visits[action] - 1))
        assert decision.errors[action] == pytest.approx(expected, abs=1e-9)


def test_a_reused_tree_keeps_its_errors_and_its_line():
    moves = {"top": {"on": ("start", 0)}, "far": {"on": ("top", 0)}, **GAMBLE}
    model, planner = Scripted(moves), UCT(simulations=300, common_random_numbers=False)
    tree = planner.search(model, "far", seed=0)
    later = planner.search(model, "top", seed=0, reuse=tree)
    decision = UCT(simulations=1, common_random_numbers=False).search(model, "start", reuse=later)
    mean, visits = decision.decision.values["gamble"], decision.decision.visits["gamble"]
    assert visits > 10
    assert decision.decision.errors["gamble"] ** 2 == pytest.approx(
        mean * (1 - mean) / (visits - 1)
    )
    tree = UCT(simulations=300).search(model := Scripted(DETOUR), "start", seed=0)
    assert UCT(steps=1).search(model, "a", seed=0, reuse=tree).decision.line == ("climb", "dig")


def test_only_means_have_errors():
    model = Scripted(GAMBLE)
    for planner in (UCT(backup="max"), GraphSearch(), ICEM(), ArchiveSearch(), RandomPlay()):
        assert planner.plan(model, "start", seed=0).errors is None
    once = MonteCarlo(simulations=2).plan(model, "start", seed=0)
    assert np.isnan(list(once.errors.values())).all()
    assert pickle.loads(pickle.dumps(once)) == once
    proven = UCT().plan(ScriptedGame(DETOUR), "start", seed=0)
    assert proven.errors == {"stop": 0, "east": 0}


@pytest.mark.parametrize(
    "kind", [UCT, Gumbel, GraphSearch, ARTDP, ICEM, ArchiveSearch, AlphaBeta, Auto]
)
def test_the_line_is_the_best_path_and_costs_no_call(kind):
    model = Scripted(DETOUR)
    decision = kind(steps=2_000).plan(model, "start", seed=0)
    assert decision.line == ("east", "climb", "dig")
    assert model.calls == decision.steps


@pytest.mark.parametrize("planner", [UCT(), GraphSearch(), UCT(table_size=100)], ids=repr)
def test_the_line_goes_by_the_likeliest_outcome(planner):
    moves = {
        "start": {
            "toss": [(0.15, "rare", 0), (0.7, "usual", 0), (0.15, "odd", 0)],
            "no": ("end", 0),
        },
        "usual": {"poor": ("end", 0), "good": ("end", 1)},
        "rare": {"other": ("end", 5)},
        "odd": {"another": ("end", 5)},
    }
    lines = {planner.plan(Scripted(moves), "start", seed=seed).line for seed in range(10)}
    assert lines == {("toss", "good")}


def test_a_line_never_goes_through_a_position_that_a_fixed_table_has_replaced():
    class Named(Uncompiled):
        def __init__(self, model):
            super().__init__(model)
            self.legal_actions = lambda state: [(state, a) for a in model.legal_actions(state)]

        def sample(self, state, action, rng):
            assert action[0] == state
            return self.model.sample(state, action[1], rng)

    model = Named(PGameModel(2, 12))
    for seed in range(30):
        state = (0, 0)
        for action in UCT(simulations=60, table_size=16).plan(model, state, seed=seed).line:
            state = model.sample(state, action, None)[0]


@pytest.mark.parametrize("planner", [AlphaBeta(), UCT(simulations=20_000)], ids=repr)
@pytest.mark.parametrize("tree_seed", range(5))
def test_a_solved_games_line_is_perfect_play_to_the_end(planner, tree_seed):
    model, state = PGameModel(3, 6, tree_seed=tree_seed), (0, 0)
    solution, has_ended = solve(model), False
    for action in planner.plan(model, state, seed=0).line:
        assert solution.regret(state, action) == 0
        state, _, has_ended = model.sample(state, action, None)
    assert has_ended


def test_each_player_of_a_line_does_their_own_best():
    rules, node = random_tree(4), 0
    line = UCT(simulations=5_000).plan(TreeModel(rules), 0, seed=0).line
    for action in line:
        assert action == np.argmax([e[rules.player(node)] for e in max_n_values(rules, node)])
        node = rules.step(node, action, None)[0]
    assert len(line) == 4
    model = BernoulliTreeModel(means=[[0.2, 0.1], [0.9, 0.6, 0.8]])
    assert UGapE(epsilon=0.1, delta=0.1).plan(model, model.initial_state(), seed=0).line == (1, 1)


@pytest.mark.parametrize("options", [{}, {"clone": True}, {"clone": True, "workers": 2}], ids=str)
@pytest.mark.parametrize("planner", [ICEM(steps=600), Auto(steps=600)], ids=repr)
@pytest.mark.long
def test_playing_a_line_of_continuous_actions_earns_its_value(planner, options):
    env = gym.make("Pendulum-v1")
    agent = Agent(env, planner, seed=0, **options)
    env.reset(seed=0)
    decision = agent.plan()
    earned = sum(env.step(np.float32(action))[1] for action in decision.line)
    assert earned == pytest.approx(decision.value, rel=1e-3)


@pytest.mark.parametrize("kind", [UCT, GraphSearch, ICEM, ArchiveSearch, Auto, MonteCarlo])
def test_any_planners_tree_prints_its_values_and_its_line(kind):
    env = Corridor()
    agent = Agent(env, kind(steps=500), seed=0)
    env.reset(seed=0)
    agent.act()
    text = str(agent.tree)
    assert f"{agent.decision.value:.4g}" in text
    assert ("Expected line: 1, 1, 1, 1" in text) == (kind is not MonteCarlo)
    assert ("std. error" in text or "±" in text) == (agent.decision.errors is not None)
    assert len(text.splitlines()) < 16


def test_a_notebook_gets_a_table_in_which_users_text_stays_text():
    first, second = "<script>alert(1)</script>", "a & b\x1b[2J\n</td>"
    model = Scripted({"start": {first: ("a", 1), "other": ("end", 0)}, "a": {second: ("end", 1)}})
    tree = UCT().search(model, "start", seed=0)
    for shown in (tree, tree.decision):
        page = ElementTree.fromstring(shown._repr_html_())
        assert {each.tag for each in page.iter()} == {"div", "p", "table", "tr", "th", "td"}
        assert [row[0].text for row in page.iter("tr")] == ["action", first, "other"]
        assert page[-1].text == f"Expected line: {first}, a & b [2J </td>"
        assert "\x1b" not in str(shown)
