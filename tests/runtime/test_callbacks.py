"""Kernels that run as machine code, and call a Python model back."""

import gc
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium.spaces import Box

from mcts_gym import Agent
from mcts_gym.planners import ARTDP, UCT, ArchiveSearch, Auto, GraphSearch
from mcts_gym.runtime.engine import PythonEngine
from tests.toy_envs import Target
from tests.toy_models import Maze, TicTacToe

STEPS = 2_000


@dataclass(frozen=True)
class Place:
    """A state that counts how many like it exist."""

    position: int
    time: int
    alive = 0

    def __post_init__(self):
        Place.alive += 1

    def __del__(self):
        Place.alive -= 1


class Walk:
    """A random walk, which notes the functions that call it and the most states that were alive."""

    def __init__(self, length=12, actions=("left", "right")):
        self.length, self.actions, self.callers, self.most_alive = length, actions, set(), 0

    def legal_actions(self, state):
        return self.actions

    def sample(self, state, action, rng):
        if state.time == 1:
            self.callers |= {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
        self.most_alive = max(self.most_alive, Place.alive)
        position = state.position + (action == "right") - (rng.random() < 0.4)
        return Place(position, state.time + 1), float(position), state.time + 1 == self.length


def in_python(monkeypatch):
    monkeypatch.setattr(PythonEngine, "run_with_callbacks", PythonEngine.run)


@pytest.mark.parametrize(
    ("kind", "loop"),
    [
        (UCT, "descend"),
        (GraphSearch, "sample_edge"),
        (ARTDP, "sample_edge"),
        (ArchiveSearch, "step_from"),
        (Auto, "play"),
    ],
)
def test_machine_code_decides_as_python_does(kind, loop, monkeypatch):
    compiled, interpreted, planner = Walk(), Walk(), kind(steps=STEPS)
    decision = planner.plan(compiled, Place(0, 0), seed=0)
    in_python(monkeypatch)
    assert repr(vars(planner.plan(interpreted, Place(0, 0), seed=0))) == repr(vars(decision))
    assert loop in interpreted.callers - compiled.callers


@pytest.mark.parametrize(
    "search",
    [
        lambda: UCT(steps=STEPS).plan(TicTacToe(), "xo..x....", seed=0),
        lambda: UCT(steps=STEPS, horizon=9, evaluator=sum, backup="mean").plan(
            Maze(), (0, 0), seed=0
        ),
        lambda: played(Target(Box(-1, 1, (2,)), np.array([0.3, 0.5])), Auto(steps=STEPS)),
        lambda: Auto(steps=STEPS, policy=lambda place: (0, 1)).plan(Maze(), (0, 0), seed=0),
    ],
    ids=["proofs", "an evaluator", "continuous actions", "a policy"],
)
def test_so_it_does_with_each_kind_of_call(search, monkeypatch):
    decision = search()
    in_python(monkeypatch)
    assert repr(vars(search())) == repr(vars(decision))


def played(env, planner):
    agent = Agent(env, planner, seed=0)
    env.reset(seed=0)
    return agent.plan()


@pytest.mark.parametrize("kind", [UCT, GraphSearch, ArchiveSearch, Auto])
@pytest.mark.parametrize("error", [LookupError("no such place"), KeyboardInterrupt()])
def test_the_models_exception_reaches_the_caller_with_its_line(kind, error):
    class Failing(Walk):
        def sample(self, state, action, rng):
            if state.time == 3:
                raise error.with_traceback(None)
            return super().sample(state, action, rng)

    with pytest.raises(type(error)) as caught:
        kind(steps=STEPS).plan(Failing(), Place(0, 0), seed=0)
    assert caught.value is error
    assert "raise error" in str(caught.traceback[-1].statement)


@pytest.mark.parametrize("kind", [UCT, GraphSearch, ArchiveSearch, Auto])
def test_a_search_leaves_no_reference_behind(kind):
    root, model = Place(0, 0), Walk(actions=(frozenset("l"), frozenset("r")))
    counts = Place.alive, sys.getrefcount(root), sys.getrefcount(model.actions[0])
    kind(steps=STEPS).plan(model, root, seed=0)
    gc.collect()
    assert counts == (Place.alive, sys.getrefcount(root), sys.getrefcount(model.actions[0]))


@pytest.mark.parametrize(
    ("planner", "length"),
    [
        (UCT(steps=30_000), 1_000),
        (UCT(steps=30_000), 3),
        (GraphSearch(steps=30_000), 3),
        (ArchiveSearch(steps=30_000), 3),
    ],
)
def test_states_that_no_table_holds_are_let_go_during_the_search(planner, length):
    model, before = Walk(length), Place.alive
    planner.plan(model, Place(0, 0), seed=0)
    assert model.most_alive - before < 600


def test_an_episode_of_one_step_lookahead_holds_only_its_latest_state():
    model, before = Walk(length=300), Place.alive
    Auto(steps=30_000, horizon=300).plan(model, Place(0, 0), seed=0)
    assert model.most_alive - before < 200


def test_a_model_may_have_more_actions_than_32_bits_can_count():
    decision = UCT(steps=STEPS).plan(Walk(actions=range(10**12)), Place(0, 0), seed=0)
    assert 2**32 < max(decision.visits) < 10**12


def test_searches_within_and_beside_each_other_do_not_interfere():
    def search(model=None):
        return repr(vars(UCT(steps=STEPS).plan(model or Walk(), Place(0, 0), seed=0)))

    class Pondering(Walk):
        def sample(self, state, action, rng):
            if state.time == 2 and len(inner) < 3:
                inner.append(search())
            return super().sample(state, action, rng)

    inner, alone = [], search()
    with ThreadPoolExecutor(3) as pool:
        beside = list(pool.map(search, [Walk(), Pondering(), Walk()]))
    assert beside == inner == [alone] * 3


def test_a_short_search_does_not_wait_for_the_compiler():
    script = (
        "import sys; from mcts_gym.planners import UCT; from tests.toy_models import Maze\n"
        "UCT(steps=100).plan(Maze(), (0, 0)); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"False"


@pytest.mark.parametrize("kind", [UCT, GraphSearch, ArchiveSearch, Auto])
def test_numpys_rewards_and_flags_are_read_either_way(kind, monkeypatch):
    class NumPyWalk(Walk):
        def sample(self, state, action, rng):
            after, reward, has_ended = super().sample(state, action, rng)
            return after, np.float32(reward), np.bool_(has_ended)

    planner = kind(steps=STEPS)
    expected = planner.plan(Walk(), Place(0, 0), seed=0)
    assert planner.plan(NumPyWalk(), Place(0, 0), seed=0) == expected
    in_python(monkeypatch)
    assert planner.plan(NumPyWalk(), Place(0, 0), seed=0) == expected
