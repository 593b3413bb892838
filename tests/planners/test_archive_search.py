"""The archive of cells."""

import gymnasium as gym
import numpy as np
import pytest

from mcts_gym import Agent, solve
from mcts_gym.model.layout import float_places, layout_of
from mcts_gym.planners import ArchiveSearch
from mcts_gym.planners.archive import planner as archive_planner
from mcts_gym.planners.features import features_of
from tests.toy_envs import run_episode
from tests.toy_models import Chain, Maze, Scripted


@pytest.mark.parametrize(
    "rewards", [(-1, -1), (0, 1), (-1, 50), (-1e-9, 0)], ids=lambda each: f"{each}"
)
@pytest.mark.parametrize("discount", [1, 0.95])
def test_it_takes_the_shortest_way_through_a_maze(rewards, discount):
    maze, state, found, moves = Maze(*rewards), (0, 0), None, 0
    planner = ArchiveSearch(steps=500, discount=discount)
    while state != maze.goal and moves < 100:
        found = planner.search(maze, state, seed=moves, reuse=found)
        state, moves = maze.sample(state, found.decision.action, None)[0], moves + 1
    assert moves == -solve(Maze()).value((0, 0))


def test_it_gets_through_a_maze_that_one_moves_calls_cannot():
    maze, state, found, moves = Maze(), (0, 0), None, 0
    while state != maze.goal and moves < 200:
        found = ArchiveSearch(steps=40).search(maze, state, seed=moves, reuse=found)
        state, moves = maze.sample(state, found.decision.action, None)[0], moves + 1
    assert moves < -1.5 * solve(maze).value((0, 0))


def test_a_small_prize_does_not_hide_a_large_one():
    moves = {n: {"on": (n + 1, 0), "back": (max(n - 1, 0), 0)} for n in range(25)}
    moves |= {0: moves[0] | {"cash": ("end", 1)}, 25: {"cash": ("end", 10)}}
    found = ArchiveSearch(steps=5_000).plan(Scripted(moves), 0, seed=0)
    assert (found.action, found.value) == ("on", 10)


def test_a_costly_ending_is_no_goal():
    moves = {n: {"on": (n + 1, -1), "jump": ("end", -5_000)} for n in range(2_000)}
    assert ArchiveSearch(steps=200).plan(Scripted(moves), 0, seed=0).action == "on"


def test_it_goes_for_a_reward_on_the_way():
    moves = {n: {"left": (n - 1, float(n == -9)), "right": (n + 1, 0)} for n in range(-500, 500)}
    decision = ArchiveSearch(steps=900).plan(Scripted(moves), 0, seed=0)
    assert (decision.action, decision.value >= 1) == ("left", True)


@pytest.mark.parametrize(
    ("name", "steps", "episodes", "least"),
    [("MountainCar-v0", 20_000, 8, -113), ("MountainCarContinuous-v0", 2_000, 3, 95)],
)
@pytest.mark.long
def test_it_reaches_the_flag_as_well_as_trained_agents(name, steps, episodes, least):
    env = gym.make(name)
    agent = Agent(env, ArchiveSearch(steps=steps), seed=0)
    assert np.mean([run_episode(env, agent, seed) for seed in range(episodes)]) > least
    assert agent.model_kind == "equations"


@pytest.mark.long
def test_saving_fuel_leaves_time_to_try_again():
    """A plan that grazes the flag at the last step can miss it by rounding."""
    env = gym.make("MountainCarContinuous-v0", max_episode_steps=400)
    agent = Agent(env, ArchiveSearch(steps=10_000), seed=0)
    for seed in range(3):
        assert run_episode(env, agent, seed) > 95
        assert env.get_wrapper_attr("_elapsed_steps") < 390


def test_a_clone_is_binned_by_its_observations_even_if_none_has_been_seen():
    env = gym.make("MountainCar-v0")
    env.reset(seed=0)
    assert Agent(env, ArchiveSearch(steps=20_000), seed=0, clone=True).plan().value > -200


@pytest.mark.long
def test_the_plan_is_tried_again_from_a_state_that_has_drifted():
    env = gym.make("MountainCar-v0")
    model = Agent(env).model
    found = ArchiveSearch(steps=50_000).search(model, (-0.5, 0.0), seed=0)
    position, velocity = model.sample((-0.5, 0.0), found.decision.action, None)[0]
    later = ArchiveSearch(steps=300).search(model, (position + 1e-7, velocity), reuse=found)
    assert later.decision.value == found.decision.value + 1 > -200


def test_a_full_archive_stops_the_search(monkeypatch):
    monkeypatch.setattr(archive_planner, "MAX_NODES", 400)
    assert ArchiveSearch(steps=10**6).plan(Chain(), 0, seed=0).stopped_by == "memory"


def test_floats_are_found_in_any_state():
    state = (3, np.float32([1, 2, 3]), (0.5, np.int8([7, 8])), np.float64([4, 5]))
    row = np.zeros(layout_of(state).words, np.int64)
    layout_of(state).write(state, row)
    doubles, singles = float_places(state)
    assert [*row.view(np.float64)[doubles], *row.view(np.float32)[singles]] == [0.5, 4, 5, 1, 2, 3]
    key, floats = features_of({"mission": "go", "parts": state, "far": [np.inf]})
    assert (key, floats.tolist()) == (("go", 3, b"\x07\x08"), [1, 2, 3, 0.5, 4, 5, np.inf])
