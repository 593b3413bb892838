"""Faults that any tree search is prone to, checked on all of ours."""

import dataclasses
import math
import pickle
import random
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from mcts_gym import Table
from mcts_gym.envs import PGameModel, SailingModel
from mcts_gym.planners import (
    ARTDP,
    ICEM,
    PGID,
    UCT,
    AlphaBeta,
    ArchiveSearch,
    Auto,
    GraphSearch,
    Gumbel,
    MinimaxMonteCarlo,
    MonteCarlo,
    SparseSampling,
)
from tests.planners.problems import LAKE, START, frozen_lake
from tests.toy_models import GAMBLE, ONE_TWO_FOUR, Chain, Scripted, ScriptedGame, Uncompiled

CONSISTENT = [UCT, Gumbel, GraphSearch, MinimaxMonteCarlo, ARTDP, PGID, SparseSampling]
SAMPLERS = [*CONSISTENT, MonteCarlo]
every_planner = pytest.mark.parametrize("kind", [*SAMPLERS, AlphaBeta])


def make(kind, **settings):
    return kind(**({"width": 200} if kind is SparseSampling else {}), **settings)


def compiled_problem(kind):
    """Return a model and a state for which other tests compile this planner anyway."""
    if kind in (GraphSearch, ARTDP, PGID, SparseSampling):
        return LAKE, START
    return PGameModel(3, 12), (0, 0)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_a_sure_half_beats_a_thirty_percent_chance_of_one(kind):
    planner = make(kind, simulations=1500)
    assert {planner.plan(Scripted(GAMBLE), "start", seed=s).action for s in range(10)} == {"sure"}


@pytest.mark.parametrize("kind", CONSISTENT)
def test_legal_moves_follow_the_outcome(kind):
    model = Scripted(
        {
            "start": {"toss": [(0.5, "heads", 0), (0.5, "tails", 0)], "pass": ("end", 6)},
            "heads": {"a": ("end", 10), "b": ("end", 0)},
            "tails": {"c": ("end", 0), "d": ("end", 10)},
        }
    )
    settings = {"temperature": 5} if kind in (ARTDP, PGID) else {}
    decision = make(kind, simulations=2000, **settings).plan(model, "start", seed=0)
    assert (decision.action, decision.value) == ("toss", pytest.approx(10, abs=1))


@pytest.mark.parametrize("kind", [UCT, GraphSearch, MonteCarlo])
def test_the_scale_of_rewards_does_not_matter(kind):
    small, large = (kind().plan(Scripted(GAMBLE, scale), "start", seed=1) for scale in (1, 1024))
    assert (small.visits, small.value * 1024) == (large.visits, large.value)


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("reward", [0.0, 0.1, -1e9])
def test_equal_rewards_are_explored_evenly_and_give_no_nan(kind, reward):
    model = Scripted({"start": dict.fromkeys("abc", ("end", reward))})
    decision = make(kind, steps=600).plan(model, "start", seed=0)
    assert decision.values == pytest.approx(dict.fromkeys("abc", reward))
    assert kind in (ARTDP, PGID, Gumbel) or min(decision.visits.values()) > 150


@every_planner
def test_discounting(kind):
    assert kind(discount=0.5).plan(Scripted(ONE_TWO_FOUR), "a", seed=0).value == pytest.approx(3)


@pytest.mark.parametrize("kind", [UCT, GraphSearch, MinimaxMonteCarlo, MonteCarlo, AlphaBeta])
def test_the_leaf_value_applies_at_a_cut_off_and_never_after_the_end(kind):
    extra = {"rollout_steps": 9} if kind in (UCT, MonteCarlo) else {}
    planner = kind(evaluator=lambda state: 100.0, **extra)
    assert planner.plan(Scripted(ONE_TWO_FOUR), "a", seed=0).value == pytest.approx(7)
    cut = dataclasses.replace(planner, horizon=2)
    assert cut.plan(Scripted(ONE_TWO_FOUR), "a", seed=0).value == pytest.approx(103)


@pytest.mark.parametrize("kind", [*CONSISTENT, AlphaBeta])
@pytest.mark.parametrize(("me", "you", "sign"), [("max", "min", 1), ("min", "max", -1)])
def test_either_seat_with_extra_turns_draws_and_rewards_on_the_way(kind, me, you, sign):
    moves = {
        me: {"bait": (you, 3), "draw": ("end", 0), "again": (f"{me} again", -1)},
        you: {"punish": ("end", -5), "blunder": ("end", 5)},
        f"{me} again": {"win": ("end", 2), "lose": ("end", -2)},
    }
    settings = {"temperature": 3} if kind in (ARTDP, PGID) else {}
    decision = kind(simulations=2000, **settings).plan(ScriptedGame(moves, sign), me, seed=0)
    error = 0.01 if kind is Gumbel else 1e-6  # Its values are means, and it proves none.
    assert (decision.action, decision.value) == ("again", pytest.approx(sign, abs=error))


@every_planner
def test_deep_and_endless_problems_return(kind):
    steps = 60_000 if kind is SparseSampling else 20_000
    deep = kind(horizon=6000, steps=steps).plan(Chain(5000), 0, seed=0)
    endless = kind(simulations=3).plan(Scripted({"loop": {"on": ("loop", 1)}}), "loop", seed=0)
    assert (deep.action, endless.action) == ("on", "on")
    assert kind is PGID or deep.value == pytest.approx(5000)


@every_planner
@pytest.mark.parametrize("budget", [{"simulations": 1}, {"steps": 1}, {"seconds": 1e-9}])
@pytest.mark.parametrize("wrap", [lambda model: model, Uncompiled])
def test_the_least_budget_gives_a_legal_action(kind, budget, wrap):
    model, state = compiled_problem(kind)
    decision = kind(**budget).plan(wrap(model), state, seed=0)
    assert decision.action in model.legal_actions(state)
    assert (type(decision.action), decision.stopped_by) == (int, *budget)


@every_planner
def test_ties_are_broken_uniformly(kind):
    model = Scripted(
        {"start": {action: ("end", float(action in (0, 1, 5))) for action in range(6)}}
    )
    settings = {"temperature": 5} if kind in (ARTDP, PGID) else {}
    planner = kind(steps=61, **settings)
    counts = Counter(planner.plan(model, "start", seed=seed).action for seed in range(300))
    assert counts == pytest.approx({0: 100, 1: 100, 5: 100}, abs=35)


@every_planner
def test_a_finished_root_is_an_error(kind):
    with pytest.raises(ValueError, match="terminal"):
        kind().plan(Scripted(GAMBLE), "end")


@every_planner
def test_steps_are_model_calls_and_never_exceed_the_budget(kind):
    model, state = compiled_problem(kind)
    counted = Uncompiled(model)
    assert kind(steps=777).plan(counted, state, seed=0).steps == counted.calls == 777
    assert kind(steps=777).plan(model, state, seed=0).steps == 777


@every_planner
def test_a_seed_repeats_and_global_generators_are_untouched(kind):
    before = pickle.dumps((random.getstate(), np.random.get_state()))
    planner = pickle.loads(pickle.dumps(kind(simulations=300, horizon=12)))
    compiled, state = compiled_problem(kind)
    for model in (compiled, Uncompiled(compiled)):
        decisions = [planner.plan(model, state, seed=seed) for seed in (1, 1)]
        assert repr(decisions[0]) == repr(decisions[1])
    assert pickle.dumps((random.getstate(), np.random.get_state())) == before


def test_a_seed_repeats_in_other_processes():
    script = (
        "from mcts_gym.planners import UCT; from tests.toy_models import TicTacToe\n"
        "for each in UCT(), UCT(table_size=400): print(each.plan(TicTacToe(), '.' * 9, seed=3))"
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env={"PYTHONHASHSEED": salt})
        for salt in "12"
    }
    assert len(outputs) == 1


@every_planner
@pytest.mark.parametrize("reward", [math.nan, math.inf])
def test_a_reward_that_is_not_finite_is_named(kind, reward):
    with pytest.raises(ValueError, match="action 'jump' in state 'ledge'"):
        kind().plan(Scripted({"ledge": {"jump": ("end", reward)}}), "ledge")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"simulations": -1}, "simulations must be"),
        ({"simulations": 1.5}, "whole number"),
        ({"steps": True}, "steps must be"),
        ({"seconds": 0}, "seconds must be"),
        ({"discount": 1.1}, "discount must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"evaluator": 3}, "function of the state or a Table"),
        ({"evaluator": [1.0, math.nan]}, "row 1"),
    ],
)
@every_planner
def test_settings_are_checked_on_construction(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        kind(**settings)


def test_a_planner_refuses_what_compiled_code_would_misread():
    with pytest.raises(ValueError, match="impossible"):
        UCT().plan(SailingModel(), (10, 0, 0, 0))
    with pytest.raises(ValueError, match="600 rows, but the model has 2,400"):
        UCT(evaluator=Table(np.zeros(600))).plan(SailingModel(), (0, 0, 0, 0))
    with pytest.raises(TypeError, match="not a model"):
        UCT().plan(SailingModel, (0, 0, 0, 0))
    with pytest.raises(TypeError, match="hashable"):
        UCT().plan(Chain(), [0])


@pytest.mark.parametrize("kind", [Auto, ICEM, ArchiveSearch])
class TestPlannersForOnePlayer:
    def test_discounting_and_the_horizon(self, kind):
        model = Scripted(ONE_TWO_FOUR)
        assert kind(steps=99, discount=0.5).plan(model, "a", seed=0).value == pytest.approx(3)
        assert kind(steps=99, horizon=2).plan(model, "a", seed=0).value == pytest.approx(3)
        assert kind(steps=99).within(1).plan(model, "a", seed=0).value == pytest.approx(1)

    @pytest.mark.parametrize("budget", [{"simulations": 1}, {"steps": 1}, {"seconds": 1e-9}])
    @pytest.mark.parametrize("is_compiled", [True, False])
    def test_the_least_budget_gives_a_legal_action(self, kind, budget, is_compiled):
        lake = LAKE if is_compiled else Uncompiled(LAKE)
        states, found = [START, (1, 1, 1, 1), (9, 0, 2, 0)], None
        if is_compiled and kind is not Auto:  # Other tests compile them for these rules anyway.
            lake, states = frozen_lake(), [0, 4, 14]
        for state in states:
            found = kind(**budget).search(lake, state, seed=0, reuse=found)
            assert found.decision.action in lake.legal_actions(state)
            assert (type(found.decision.action), found.decision.stopped_by) == (int, *budget)

    def test_steps_are_model_calls_and_a_seed_repeats(self, kind):
        model, planner = Uncompiled(SailingModel()), pickle.loads(pickle.dumps(kind(steps=777)))
        first = planner.plan(model, (0, 0, 0, 0), seed=0)
        assert first.steps == model.calls == 777
        assert planner.plan(Uncompiled(SailingModel()), (0, 0, 0, 0), seed=0) == first

    def test_ties_are_broken_evenly(self, kind):
        model = Scripted({"start": {a: ("end", float(a in (0, 1, 5))) for a in range(6)}})
        counts = Counter(kind(steps=61).plan(model, "start", seed=s).action for s in range(300))
        assert counts == pytest.approx({0: 100, 1: 100, 5: 100}, abs=35)

    def test_bad_input(self, kind):
        with pytest.raises(ValueError, match="terminal"):
            kind().plan(Scripted(GAMBLE), "end")
        with pytest.raises(ValueError, match="action 'jump' in state 'ledge'"):
            kind().plan(Scripted({"ledge": {"jump": ("end", math.nan)}}), "ledge")
        with pytest.raises(ValueError, match="steps must be"):
            kind(steps=0)


@pytest.mark.parametrize("kind", [ICEM, ArchiveSearch])
def test_a_planner_for_one_player_refuses_a_game(kind):
    with pytest.raises(ValueError, match="this is a game"):
        kind().plan(PGameModel(), (0, 0))
