"""Models that bend or break their contract get a right answer or an error, never a wrong one."""

import copy
import dataclasses
import itertools
import logging
import os
import random
import secrets
import time
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numba
import numpy as np
import pytest

from mcts_gym import Agent, CompiledModel, Table, solve
from mcts_gym.adapters import SampledTree
from mcts_gym.envs import SailingModel
from mcts_gym.planners import (
    UCT,
    AlphaBeta,
    GraphSearch,
    MonteCarlo,
    RandomPlay,
    UGapE,
    UniformSampling,
)
from tests.toy_models import Scripted, ScriptedGame, TicTacToe

CERTIFIED = UGapE(epsilon=0.2, delta=0.1, return_range=(-20, 20), simulations=2_000)
every_family = pytest.mark.parametrize(
    "planner",
    [UCT(), MonteCarlo(), GraphSearch(), AlphaBeta(), CERTIFIED],
    ids=lambda p: type(p).__name__,
)
MODULE_RNG = np.random.default_rng(0)


class Gamble:
    """A sure 0.4, or a toss that is worth -0.4. It wins at first, so that it would be "proven"."""

    return_range = (-1, 1)

    def __init__(self, wins):
        self.wins = wins

    def legal_actions(self, state):
        return ["sure", "toss"] if state == "start" else []

    def player(self, state):
        return 0

    def sample(self, state, action, rng):
        return "end", 0.4 if action == "sure" else 1.0 if self.wins() else -1.0, True


class Coin:
    def __init__(self, rng):
        self.rng = rng

    def __call__(self):
        return self.rng.random() < 0.3


def from_iterator():
    tosses = itertools.cycle([True, False, False])
    return lambda: next(tosses)


def from_closure():
    count = [2]

    def wins():
        count[0] += 1
        return count[0] % 3 == 0

    return wins


SOURCES = {
    "own generator": lambda: Coin(np.random.default_rng(3)),
    "legacy": lambda: Coin(np.random.RandomState(5)),
    "Python's": lambda: Coin(random.Random(1)),
    "the system's": lambda: Coin(random.SystemRandom()),
    "module's": lambda: lambda: MODULE_RNG.random() < 0.3,
    "global": lambda: lambda: np.random.random() < 0.3,
    "made afresh": lambda: lambda: np.random.default_rng().random() < 0.3,
    "secrets": lambda: lambda: secrets.randbelow(10) < 3,
    "urandom": lambda: lambda: os.urandom(1)[0] < 77,
    "iterator": from_iterator,
}
UNTRACEABLE = {
    "closure": from_closure,
    "clock": lambda: lambda: hash((time.perf_counter(),)) % 10 < 3,
}


@pytest.mark.parametrize("source", SOURCES | UNTRACEABLE)
def test_randomness_from_elsewhere_proves_nothing(source):
    for seed in range(8):
        model = Gamble((SOURCES | UNTRACEABLE)[source]())
        decision = UCT().plan(model, "start", seed=seed)
        assert (decision.action, decision.stopped_by) == ("sure", "simulations")
    with pytest.raises(ValueError, match="without chance"):
        AlphaBeta().plan(model, "start")


@pytest.mark.parametrize("source", SOURCES)
def test_randomness_too_rare_for_repeats_to_show_proves_nothing(source):
    wins = SOURCES[source]()
    model = Gamble(lambda: any(wins() for _ in range(60)))
    assert UCT(simulations=50).plan(model, "start", seed=0).stopped_by == "simulations"


@pytest.mark.parametrize("source", SOURCES)
def test_randomness_from_elsewhere_is_neither_solved_nor_certified_above_the_leaves(source):
    wins = SOURCES[source]()
    with pytest.raises(ValueError, match="is random"):
        solve(Gamble(wins)).value("start")
    model = Scripted({state: {0: None, 1: None} for state in ("start", True, False)})
    model.sample = lambda state, action, rng: (wins(), 0.0, state != "start")
    with pytest.raises(ValueError, match="draws random numbers"):
        CERTIFIED.plan(model, "start")


def test_a_samplers_own_generator_is_no_proof_but_can_be_certified():
    own = random.Random(0)
    tree = SampledTree([0.3, 0.6], lambda mean, rng: own.random() < mean)
    assert {UCT().plan(tree, (), seed=seed).action for seed in range(10)} == {1}
    assert UGapE(epsilon=0.1, delta=0.1).plan(tree, (), seed=0).action == 1


def test_what_only_looks_random_still_proves():
    class Decorated(TicTacToe):
        def __init__(self):
            self.unused, self.log = np.random.default_rng(), logging.getLogger("game")

        def sample(self, board, cell, rng):
            self.log.debug("%s", random.Random(board).random())
            return super().sample(board, cell, rng)

    for planner in (UCT(simulations=20_000), AlphaBeta()):
        decision = planner.plan(Decorated(), "xx..o....", seed=0)
        assert (decision.action, decision.stopped_by) == (2, "solved")


@numba.njit
def toss():
    return np.random.random() < 0.3


class CompiledGamble(NamedTuple):
    def action_count(self, state):
        return 2

    def player(self, state):
        return 0

    def step(self, state, action, rng):
        if state == 0:
            return 1, 0.0, False
        return 2, 0.4 if action == 0 else 1.0 if toss() else -1.0, True


@pytest.mark.long
def test_numbas_own_generator_proves_nothing():
    model = CompiledModel(CompiledGamble(), return_range=(-1, 1))
    for planner in (UCT(), UCT(evaluator=lambda state: 0.0)):
        found = [planner.plan(model, 1, seed=seed) for seed in range(20)]
        assert {(each.action, each.stopped_by) for each in found} == {(0, "simulations")}
    with pytest.raises(ValueError, match="without chance"):
        AlphaBeta().plan(model, 1)
    assert UniformSampling(epsilon=0.5, delta=0.1).plan(model, 0).certified


LOAN = {"max": {"now": ("end", 1), "loan": ("min", 2)}, "min": {"collect": ("end", -1)}}


@pytest.mark.parametrize("kind", [UCT, AlphaBeta, lambda **s: UGapE(epsilon=0.2, delta=0.1, **s)])
@pytest.mark.parametrize(("settings", "value"), [({"discount": 0.5}, 1.5), ({"horizon": 1}, 2)])
def test_a_range_of_whole_returns_does_not_bound_parts_of_them(kind, settings, value):
    game = ScriptedGame(LOAN)
    game.return_range = (-1, 1)
    found = [kind(**settings).plan(game, "max", seed=seed) for seed in range(10)]
    assert {(each.action, round(each.value, 9)) for each in found} == {("loan", value)}


def test_a_range_bounds_parts_of_returns_where_only_the_end_pays():
    class PaysAtEnd(TicTacToe):
        pays_at_end = True

    planner = UCT(horizon=5, simulations=100)
    assert planner.plan(PaysAtEnd(), "xx.o..o..", seed=0).stopped_by == "solved"
    assert planner.plan(TicTacToe(), "xx.o..o..", seed=0).stopped_by == "simulations"


def test_a_proven_win_beats_any_evaluation():
    game = ScriptedGame({"max": {"win": ("end", 1), "on": ("min", 0)}, "min": {0: ("end", -1)}})
    game.return_range = (-1, 1)
    planner = UCT(evaluator=lambda state: 5.0)
    assert {planner.plan(game, "max", seed=seed).action for seed in range(10)} == {"win"}


class Pile:
    def __init__(self):
        self.sticks, self.taken, self.marks = 7, [], np.zeros(3)


def take_in_place(pile, count):
    pile.sticks -= count
    return pile


def share_a_list(pile, count):
    after = copy.copy(pile)
    after.sticks -= count
    after.taken.append(count)
    return after


def share_an_array(pile, count):
    after = copy.copy(pile)
    after.sticks -= count
    after.marks[count] += 1
    return after


def overwrite(pile, count):
    pile.marks[0] = count
    return pile


def cache_children(pile, count):
    children = vars(pile).setdefault("children", {})
    if count not in children:
        children[count] = Pile()
        children[count].sticks = pile.sticks - count
    return children[count]


class Nim:
    def __init__(self, take):
        self.take = take

    def legal_actions(self, pile):
        return [1, 2]

    def sample(self, pile, count, rng):
        after = self.take(pile, count)
        return after, float(count), after.sticks <= 0


@every_family
@pytest.mark.parametrize("take", [take_in_place, share_a_list, share_an_array, overwrite])
def test_a_state_changed_in_place_is_named_and_put_back(planner, take):
    root = Pile()
    with pytest.raises(ValueError, match="changes the state"):
        planner.plan(Nim(take), root, seed=0)
    assert (root.sticks, root.taken, root.marks.sum()) == (7, [], 0)


def test_a_state_that_caches_is_no_breach():
    assert AlphaBeta().plan(Nim(cache_children), Pile(), seed=0).value == 8


class Shop:
    def __init__(self):
        self.stock, self.day, self.calls, self.scratch, self.memo = [3, 5], 0, 0, [0], {}

    def legal_actions(self, state):
        return [0, 1] if state < 3 else []


class Depleting(Shop):
    def sample(self, state, action, rng):
        self.stock[action] -= 1
        return state + 1, self.stock[action], state == 2


class Clocked(Shop):
    def sample(self, state, action, rng):
        self.day += 1
        return state + 1, action, self.day >= 3


class NoisyClocked(Shop):
    def sample(self, state, action, rng):
        self.day += 1
        return state + 1, rng.random(), self.day >= 30


class Tidy(Shop):
    def sample(self, state, action, rng):
        self.calls += 1
        self.scratch[0] = self.memo.setdefault((state, action), self.stock[action])
        return state + 1, self.scratch[0], state == 2


@every_family
@pytest.mark.parametrize(("kind", "name"), [(Depleting, "stock"), (Clocked, "day")])
def test_a_model_that_holds_an_episode_is_named_and_put_back(planner, kind, name):
    model = kind()
    with pytest.raises(ValueError, match=f"{kind.__name__} changes its own {name} "):
        planner.plan(model, 0, seed=0)
    assert (model.stock, model.day) == ([3, 5], 0)


def test_a_model_that_holds_an_episode_is_named_even_if_it_is_random_and_slow_to_show():
    with pytest.raises(ValueError, match="changes its own day"):
        MonteCarlo().plan(NoisyClocked(), 0, seed=0)


@every_family
@pytest.mark.parametrize("steps", [1, 2, 7, 5_000])
def test_counts_caches_and_scratch_pads_are_no_breach_and_repeats_are_counted(planner, steps):
    model = Tidy()
    decision = dataclasses.replace(planner, steps=steps).plan(model, 0, seed=0)
    assert decision.steps == model.calls
    assert decision.steps <= steps or planner is CERTIFIED
    assert steps < 5_000 or decision.action == 1


class Stock(NamedTuple):
    left: np.ndarray
    calls: np.ndarray
    use: int

    def action_count(self, state):
        return 2

    def step(self, state, action, rng):
        self.calls[0] += 1
        self.left[action] -= self.use
        return 1, self.left[action], True


def test_compiled_rules_that_change_themselves_are_refused_untouched():
    rules = Stock(np.array([3.0, 5.0]), np.zeros(1), use=1)
    with pytest.raises(ValueError, match="Stock changes its own left"):
        MonteCarlo().plan(CompiledModel(rules), 0)
    assert rules.left.tolist() == [3, 5]
    decision = MonteCarlo().plan(CompiledModel(rules._replace(use=0)), 0)
    assert (decision.value, decision.steps) == (5, rules.calls[0])


def listing(form):
    return SimpleNamespace(
        legal_actions=lambda state: form([2, 5, 3]), sample=lambda state, a, rng: (1, a, True)
    )


@every_family
@pytest.mark.parametrize(
    "form", [set, iter, dict.fromkeys, np.array, lambda a: dict.fromkeys(a).keys()]
)
def test_actions_in_any_collection(planner, form):
    assert planner.plan(listing(form), 0, seed=0).action == 5
    assert RandomPlay().plan(listing(form), 0).action in (2, 5, 3)
    assert solve(listing(form)).value(0) == 5


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (len, "must return a list of actions"),
        (lambda actions: None, "must return a list of actions"),
        (lambda actions: [[a] for a in actions], "Actions must be immutable"),
        (lambda actions: np.eye(2), "Actions must be immutable"),
        (lambda actions: np.array([True, False, True]), "looks like a mask"),
    ],
)
def test_actions_that_cannot_be_used(form, message):
    with pytest.raises((TypeError, ValueError), match=message):
        UCT().plan(listing(form), 0)


def test_drawn_actions_and_outcomes_that_cannot_be_used():
    drawn = SimpleNamespace(sample_action=lambda s, rng: rng.random(2), sample=listing(list).sample)
    with pytest.raises(TypeError, match="Actions must be immutable"):
        UCT().plan(drawn, 0)
    for outcome in [(1, 0.0), (1, 0.0, True, False, {}), (1, None, True), None]:
        model = listing(list)
        model.sample = lambda state, action, rng, outcome=outcome: outcome
        with pytest.raises(TypeError, match=r"must return \(next_state, reward, terminated\)"):
            UCT().plan(model, 0)


@pytest.mark.parametrize("start", [-1, 0, 4])
def test_an_array_prior_follows_the_action_space(start):
    class Env(gym.Env):
        action_space, observation_space = (
            gym.spaces.Discrete(3, start=start),
            gym.spaces.Discrete(1),
        )

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, 0.0, True, False, {}

    env = Env()
    agent = Agent(env, UCT(simulations=100, prior=lambda state: np.array([0.7, 0.1, 0.2])), seed=0)
    env.reset()
    assert agent.plan().visits == pytest.approx({start: 70, start + 1: 10, start + 2: 20}, abs=3)


def test_weights_that_cannot_be_matched_to_actions():
    with pytest.raises(ValueError, match="actions 0 to 2, but 5 is legal"):
        UCT(prior=lambda state: [0.2, 0.3, 0.5]).plan(listing(list), 0)
    with pytest.raises(ValueError, match="action in a table"):
        Table.of(SailingModel(2), lambda state: {-1: 1, 2: 1})
