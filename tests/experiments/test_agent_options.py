"""`Agent`'s options in a comparison, and what its rows say that each agent saw."""

import inspect

import pytest

from mcts_gym import Agent
from mcts_gym.experiments import compare
from mcts_gym.experiments.spec.agents import AGENT_OPTIONS
from mcts_gym.planners import UCT
from tests.toy_envs import Corridor, Scripted


def hide_card(env, rng):
    env.card = int(rng.integers(2))


def guessing():
    return Scripted(lambda env, guess: guess == env.card, lambda env: hide_card(env, env.np_random))


@pytest.mark.filterwarnings("ignore::mcts_gym.ForesightWarning")
def test_rows_say_who_saw_the_hidden_card(tmp_path):
    def rows(**options):
        options |= {"episodes": 12, "out": tmp_path}
        return compare(guessing, ["uct:simulations=4,horizon=1", "random"], **options)

    peeking, fair = rows(), rows(resample=f"{__name__}:hide_card")
    assert [row["sees_full_state"] for row in peeking.summary + fair.summary] == [1, 0, 0, 0]
    assert ("hidden" in str(peeking), "hidden" in str(fair)) == (True, False)
    assert fair.summary[0]["return"] < 0.8 * peeking.summary[0]["return"]


@pytest.mark.filterwarnings("ignore::mcts_gym.ForesightWarning")
@pytest.mark.long
def test_a_fair_planner_and_a_peeking_one_share_a_table():
    planner = UCT(simulations=4, horizon=1)
    text = f"uct:simulations=4,horizon=1,resample={__name__}:hide_card"
    agents = {"peeking": planner, "agent": Agent(guessing(), planner, resample=hide_card)}
    peeking, agent, as_text = compare(guessing, agents | {"text": text}, episodes=12).summary
    assert [row["sees_full_state"] for row in (peeking, agent, as_text)] == [True, False, False]
    assert agent["return"] == as_text["return"] < 0.8 * peeking["return"]


def test_an_option_that_its_agent_cannot_use_is_refused():
    with pytest.raises(ValueError, match="no use for clone"):
        compare(Corridor, ["random:clone=true"])


def test_it_takes_every_option_of_an_agent():
    parameters = inspect.signature(compare).parameters
    assert {name: parameters[name].default for name in AGENT_OPTIONS} == AGENT_OPTIONS


def test_legal_actions_bind_planners_and_random_play():
    options = {"legal_actions": lambda env: [Corridor.STOP], "reuse": True, "episodes": 8}
    results = compare(Corridor, ["uct:simulations=50", "monte-carlo:steps=50", "random"], **options)
    assert {row["return"] for row in results.episodes} == {1}


def test_a_function_that_is_not_there():
    with pytest.raises(ValueError, match="module:name"):
        compare(Corridor, ["uct"], resample="math:nothing")
