"""Choosing a planner from samples."""

import logging
import time

import gymnasium as gym
import pytest

from mcts_gym import Agent, planners
from mcts_gym.envs import BernoulliTreeModel, ClobberModel, PGameModel, SailingModel
from mcts_gym.model.simulator import METER_CELLS, STEPS
from mcts_gym.planners import ICEM, UCT, ArchiveSearch, Auto, GraphSearch
from mcts_gym.runtime.budget import Budget, spend
from tests.toy_envs import run_episode
from tests.toy_models import Chain, Maze, Uncompiled


class Machines:
    """Each of twelve may break at any step, and pays while it works. One can be mended."""

    def legal_actions(self, state):
        return range(12)

    def sample(self, state, action, rng):
        lasts = rng.random(12) > 0.2
        after = tuple(n == action or bool(works and lasts[n]) for n, works in enumerate(state))
        return after, float(sum(after)), False


class Tour:
    """Twelve choices, which are scored together at the end."""

    def legal_actions(self, state):
        return range(4) if len(state) < 12 else ()

    def sample(self, state, action, rng):
        after = (*state, action)
        return after, float(sum(after)) * (len(after) == 12), len(after) == 12


class Gusts:
    def __init__(self, strength):
        self.strength = strength

    def sample_action(self, x, rng):
        return rng.uniform(-0.1, 0.1)

    def sample(self, x, action, rng):
        return x + action + self.strength * rng.normal(), -abs(x), False


@pytest.mark.parametrize(
    ("name", "steps", "kind"),
    [
        ("CartPole-v1", 2_000, ArchiveSearch),
        ("MountainCarContinuous-v0", 2_000, ArchiveSearch),
        ("Pendulum-v1", 2_000, ICEM),
        ("Taxi-v4", 10_000, GraphSearch),
        ("FrozenLake-v1", 10_000, GraphSearch),
        ("mcts_gym/Sailing-v0", 20_000, GraphSearch),
    ],
)
@pytest.mark.parametrize("clone", [False, True])
def test_the_choice_follows_behaviour_alone(name, steps, kind, clone):
    env = gym.make(name)
    agent = Agent(env, Auto(steps=steps), seed=0, clone=clone)
    env.reset(seed=0)
    assert (agent.plan().planner, agent.decision.steps) == (kind(steps=steps), steps)


@pytest.mark.filterwarnings("ignore::mcts_gym.CloneWarning")
@pytest.mark.parametrize("name", ["LunarLander-v3", "LunarLanderContinuous-v3"])
def test_a_random_crash_is_guarded_against(name):
    env = gym.make(name)
    agent = Agent(env, Auto(steps=3_000), seed=0)
    env.reset(seed=0)
    assert agent.plan().planner == ICEM(steps=3_000, samples=2, horizon=38)


def test_the_lookahead_follows_the_problem_and_the_budget():
    def horizon(model, state, steps, **settings):
        chosen = Auto(steps=steps, **settings).plan(model, state, seed=0).planner
        assert type(chosen) is UCT
        return chosen.horizon

    short, longer = (horizon(Machines(), (True,) * 12, steps) for steps in (500, 3_000))
    assert 3 <= short < longer <= 12
    assert horizon(Machines(), (True,) * 12, 500, horizon=40) == 40
    assert horizon(Tour(), (), 2_000) is None


@pytest.mark.parametrize(("strength", "samples"), [(1.0, 4), (0.001, 1)])
def test_only_strong_noise_is_averaged(strength, samples):
    chosen = Auto(steps=2_000).plan(Gusts(strength), 0.5, seed=0).planner
    assert chosen == ICEM(steps=2_000, samples=samples)


@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_rare_loss_is_counted_where_an_action_is_soon_over(is_repeated):
    class Bet:
        """Each unit staked loses 2.1 on average."""

        def sample_action(self, state, rng):
            return rng.random()

        def sample(self, state, stake, rng):
            return state, stake * (1 if rng.random() < 0.9 else -30), not is_repeated

    stakes = [Auto(steps=4_000).plan(Bet(), 0, seed=seed).action for seed in range(10)]
    assert sum(stake < 0.1 for stake in stakes) >= 8


def test_a_cost_of_control_does_not_hide_that_the_goal_is_far():
    class Slope:
        def sample_action(self, x, rng):
            return rng.uniform(-1, 1)

        def sample(self, x, push, rng):
            after = x + 0.3 * push
            return after, 10.0 * (after > 8) - 0.01 * push**2, not -0.5 <= after <= 8

    assert Auto(steps=4_000).plan(Slope(), 0.0, seed=0).value > 9


@pytest.mark.parametrize("strides", [(1.01, -0.93), (101, -93)])
def test_a_graph_that_stays_open_is_given_up_before_a_small_prize_is_taken(strides):
    class Trap:
        def legal_actions(self, x):
            return ["quit", *strides]

        def sample(self, x, action, rng):
            if action == "quit":
                return x, 0.1, True
            return x + action, 10.0 * (x > 24 * strides[0]), x > 24 * strides[0]

    for seed in range(5):
        decision = Auto(steps=6_000).plan(Trap(), 0, seed=seed)
        assert (decision.value, decision.steps) == (10, 6_000)


def test_states_that_cannot_be_hashed_are_refused():
    class Listing(Chain):
        def sample(self, state, action, rng):
            return [0], 0.0, False

    with pytest.raises(TypeError, match="Use a tuple"):
        Auto(steps=100).plan(Listing(), 0)


def test_it_changes_its_mind_when_a_graph_does_not_close():
    class Garden(Chain):
        """A few states that recur, and past a seldom found gate, endlessly many."""

        def legal_actions(self, state):
            return range(4)

        def sample(self, state, action, rng):
            is_on_course = action == 3 * state % 4
            after = 4 * state + action if state >= 8 else (state + 1) * is_on_course
            return after, float(state % 2), False

    garden, found, kinds = Garden(), None, []
    for seed in range(4):
        found = Auto(steps=2_000).search(garden, 0, seed=seed, reuse=found)
        kinds.append(type(found.decision.planner))
    assert (kinds[0], kinds[-1]) == (GraphSearch, UCT)


@pytest.mark.parametrize("model", [PGameModel(), BernoulliTreeModel(), ClobberModel()], ids=type)
def test_in_a_game_it_is_default_uct(model):
    start = model.initial_state()
    model = Uncompiled(model) if isinstance(model, BernoulliTreeModel) else model
    ours, theirs = (kind(steps=3_000).plan(model, start, seed=0) for kind in (Auto, UCT))
    assert (ours.action, ours.values) == (theirs.action, theirs.values)


@pytest.mark.parametrize("steps", [1, 3, 10, 40, 777])
def test_probes_count_against_the_budget(steps):
    model, found = Uncompiled(SailingModel(4)), None
    for move in range(1, 6):
        found = Auto(steps=steps).search(model, (0, 0, 0, 0), seed=move, reuse=found)
        assert model.calls == move * found.decision.steps == move * steps
    assert Auto(simulations=steps).plan(model, (0, 0, 0, 0), seed=0).simulations == steps


def test_it_says_what_it_chose_as_a_planner_to_paste():
    decision = Auto(steps=3_000, discount=0.99).plan(Maze(), (0, 0), seed=0)
    pasted = str(decision).split("Planned by ")[1].split(". ")[0]
    assert eval(pasted, vars(planners)) == GraphSearch(steps=3_000, discount=0.99)
    assert "states recur" in str(decision)


def test_an_agent_shows_the_chosen_planners_tree():
    env = gym.make("mcts_gym/PGame-v0")
    agent = Agent(env, Auto(steps=2_000), seed=0)
    env.reset(seed=0)
    assert agent.plan().action == agent.tree.principal_line()[0]


def test_it_is_an_agents_default():
    env = gym.make("CliffWalking-v1")
    agent = Agent(env, seed=0)
    assert (agent.planner, run_episode(env, agent)) == (Auto(), -13)


@pytest.mark.parametrize("is_game", [False, True])
def test_with_no_budget_a_slow_model_gets_few_calls(is_game, monkeypatch):
    """On a clock that only the model moves."""

    class Slow(Machines):
        two_player, now = is_game, 0.0

        def sample(self, state, action, rng):
            Slow.now += 0.02
            return super().sample(state, action, rng)

    monkeypatch.setattr(time, "perf_counter", lambda: Slow.now)
    monkeypatch.setattr(spend, "__defaults__", (lambda: Slow.now,))
    model, found = Slow(), None
    for seed in range(10):
        started = Slow.now
        found = Auto().search(model, (True,) * 12, seed=seed, reuse=found)
        assert 0.1 < Slow.now - started < 0.5


@pytest.mark.parametrize(
    ("budget", "told"),
    [
        (Budget(steps=6_000), ["will take about 10 minutes"]),
        (Budget(steps=60), []),
        (Budget(steps=6_000, seconds=30), []),
    ],
)
def test_a_long_search_says_so_once(budget, told, monkeypatch, caplog):
    def run_slice():
        meter[STEPS] += 1

    meter = [0] * METER_CELLS
    monkeypatch.setattr("mcts_gym.runtime.budget._has_warned", False)
    logging.disable(logging.CRITICAL)  # As it is in a clone.
    try:
        spend(budget, meter, run_slice, clock=lambda: max(meter[STEPS], 1) / 10)
    finally:
        logging.disable(logging.NOTSET)
    assert all(part in message for part, message in zip(told, caplog.messages, strict=True))
