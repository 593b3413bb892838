"""What planners keep from move to move: it helps, it ends at a reset, and it never misleads."""

import gymnasium as gym
import numpy as np
import pytest

from mcts_gym import Agent, Table, solve
from mcts_gym.envs import SailingModel
from mcts_gym.model.frozen_array import frozen
from mcts_gym.planners import ICEM, UCT, ArchiveSearch, Auto, GraphSearch
from tests.toy_models import Maze, Scripted

REMEMBERING = pytest.mark.parametrize("kind", [Auto, ICEM, ArchiveSearch, GraphSearch])


def actions_of(agent, env, seed, moves=6):
    env.reset(seed=seed)
    taken = []
    for _ in range(moves):
        taken.append((agent.act(), agent.decision.values))
        env.step(taken[-1][0])
    return taken


@REMEMBERING
def test_a_reset_drops_all_memory(kind):
    env, rng = gym.make("CliffWalking-v1"), np.random.default_rng(0)
    agent, before = Agent(env, kind(steps=300), seed=rng), rng.bit_generator.state
    first = actions_of(agent, env, 0)
    rng.bit_generator.state = before
    assert actions_of(agent, env, 0) == first
    assert actions_of(Agent(env, kind(steps=300), seed=0, reuse=False), env, 0) != first


@REMEMBERING
def test_an_earlier_search_is_left_as_it_is(kind):
    planner, maze = kind(steps=400), Maze()
    earlier = planner.search(maze, (0, 0), seed=0)
    twice = [planner.search(maze, (1, 0), seed=1, reuse=earlier).decision for _ in range(2)]
    assert twice[0] == twice[1]


@pytest.mark.parametrize("kind", [Auto, ICEM, ArchiveSearch, GraphSearch, UCT])
@pytest.mark.parametrize("reuse", [True, False])
def test_only_a_search_can_be_reused(kind, reuse):
    with pytest.raises(TypeError, match="Only Agent takes reuse=True"):
        kind(steps=50).search(Maze(), (0, 0), reuse=reuse)


@pytest.mark.parametrize("kind", [ICEM, ArchiveSearch, GraphSearch])
def test_a_search_of_another_model_is_not_used(kind):
    planner, maze = kind(steps=400), Maze()
    other = planner.search(Maze(goal=(2, 0)), (0, 0), seed=0)
    assert planner.search(maze, (0, 0), seed=1, reuse=other).decision == planner.plan(
        maze, (0, 0), seed=1
    )


@pytest.mark.parametrize("kind", [Auto, ArchiveSearch, GraphSearch])
@pytest.mark.parametrize("clone", [False, True])
def test_play_is_optimal_again_after_overridden_actions(kind, clone):
    env = gym.make("CliffWalking-v1")
    agent, optimal = Agent(env, kind(steps=1_000), seed=0, clone=clone), solve(Agent(env).model)
    state, ended, overrides = env.reset(seed=0)[0], False, {2: 0, 3: 0, 6: 3}
    for move in range(30):
        action = agent.act(state)
        assert optimal.regret(state, action) == 0
        state, _, ended, _, _ = env.step(overrides.get(move, action))
        if ended:
            break
    assert ended


def sailing_regret(planner, episodes, reuse=None):
    env = gym.make("mcts_gym/Sailing-v0")
    agent, solution, regret = Agent(env, planner, seed=0, reuse=reuse), solve(SailingModel()), 0
    for seed in range(episodes):
        ended = not env.reset(seed=seed)
        while not ended:
            action = agent.act()
            regret += solution.regret(agent.state, action)
            ended = env.step(action)[2]
    return regret / episodes


@pytest.mark.long
def test_graph_search_sails_near_the_optimum_by_keeping_its_samples():
    """The optimal cost is about 38."""
    planner = GraphSearch(steps=20_000)
    assert sailing_regret(planner, 20) < 1.5 < sailing_regret(planner, 10, reuse=False)


def test_graph_search_keeps_its_samples_with_an_evaluator_too():
    lake = SailingModel()
    planner = GraphSearch(steps=2_000, evaluator=Table.of(lake, solve(lake).value))
    first = planner.search(lake, (0, 0, 0, 0), seed=0)
    state = lake.sample((0, 0, 0, 0), first.decision.action, np.random.default_rng(0))[0]
    second = planner.search(lake, state, seed=1, reuse=first)
    assert second.states > first.states
    assert set(second.decision.values) == set(lake.legal_actions(state))
    assert solve(lake).regret(state, second.decision.action) < 0.5


def test_graph_search_samples_most_where_the_decision_is_made():
    class Counting(Scripted):
        def sample(self, state, action, rng):
            asked.append(state)
            return super().sample(state, action, rng)

    def coin(name, prize):
        return {name: {"toss": [(0.5, "end", prize), (0.5, "end", prize - 1)]}}

    prizes, asked = {"close": 10.0, "rival": 10.05} | {f"poor {n}": 0.0 for n in range(8)}, []
    moves = {"start": {name: (name, 0) for name in prizes}}
    for name, prize in prizes.items():
        moves |= coin(name, prize)
    assert GraphSearch(steps=5_000).plan(Counting(moves), "start", seed=0).action == "rival"
    assert min(asked.count("close"), asked.count("rival")) > 4 * asked.count("poor 0") > 0


class Drifting:
    """Its state is an array, which `==` compares entry by entry."""

    def legal_actions(self, place):
        return range(2)

    def sample(self, place, action, rng):
        return frozen(place + np.eye(2)[action]), float(action), False


@REMEMBERING
def test_memory_is_carried_between_states_that_are_arrays(kind):
    planner, model, found = kind(steps=200, horizon=3), Drifting(), None
    for place in [0, 0], [0, 0], [0, 1]:
        found = planner.search(model, frozen(np.array(place, float)), seed=0, reuse=found)
        assert found.decision.action == 1
