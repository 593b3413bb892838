import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcts_gym import Agent, CompiledModel, ForesightWarning, InformationSets, Table, make_env, solve
from mcts_gym.model.description import describe
from mcts_gym.model.wrappers import ModelWrapper
from mcts_gym.planners import ICEM, LIL, UCT, AlphaBeta, Auto, GraphSearch, Gumbel, MonteCarlo
from tests.toy_games import Guess, TreeModel, max_n_values, random_tree


def compiled(rules):
    return CompiledModel(rules, player_count=rules.rewards.shape[1], zero_sum=False)


@pytest.mark.parametrize("as_model", [TreeModel, compiled])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 4), st.sampled_from([1.0, 0.5]))
def test_uct_reaches_the_exact_max_n_move(as_model, seed, players, discount):
    rules = random_tree(seed, players, depth=3)
    exact = [each[rules.player(0)] for each in max_n_values(rules, discount=discount)]
    decision = UCT(simulations=5_000, discount=discount).plan(as_model(rules), 0, seed=seed)
    assert (decision.action, decision.stopped_by) == (np.argmax(exact), "solved")
    assert list(decision.values.values()) == pytest.approx(exact)


def smallest_gap(rules):
    """Return the least by which any mover of a binary tree prefers one action to the other."""
    inner = [node for node in range(len(rules.movers)) if rules.action_count(node)]
    return min(abs(np.subtract(*max_n_values(rules, node))[rules.player(node)]) for node in inner)


@pytest.mark.parametrize("planner", [UCT(simulations=4_000, solver=False), Auto(steps=12_000)])
def test_means_come_near_the_max_n_value(planner):
    # Near a tie, a mover's choice changes the others' values for longer than any budget.
    trees = (random_tree(seed, branching=2, depth=3) for seed in itertools.count())
    rules = next(each for each in trees if smallest_gap(each) > 0.15)
    exact = max(each[rules.player(0)] for each in max_n_values(rules))
    assert planner.plan(TreeModel(rules), 0, seed=0).value == pytest.approx(exact, abs=0.05)


def test_monte_carlo_averages_the_movers_own_rewards():
    rules = random_tree(2, branching=2, depth=2)._replace(movers=np.full(7, 2))
    exact = [rules.rewards[1 + a, 2] + rules.rewards[3 + 2 * a :][:2, 2].mean() for a in (0, 1)]
    values = MonteCarlo(simulations=2_000).plan(TreeModel(rules), 0, seed=0).values
    assert list(values.values()) == pytest.approx(exact, abs=0.05)


def test_an_evaluator_gives_a_value_for_each_player():
    rules = random_tree(3)._replace(movers=np.ones(121, int))
    planner = UCT(simulations=30, horizon=1, discount=0.5, evaluator=lambda node: (0, node, 0))
    values = planner.plan(TreeModel(rules), 0, seed=0).values
    assert list(values.values()) == pytest.approx(rules.rewards[1:4, 1] + [0.5, 1, 1.5])
    with pytest.raises(TypeError, match="tuple of 3 numbers"):
        UCT(evaluator=lambda node: 0.0).plan(TreeModel(rules), 0)
    with pytest.raises(ValueError, match="value for each player"):
        UCT(evaluator=Table(np.zeros(121))).plan(TreeModel(rules), 0)


@pytest.mark.parametrize(
    "planner", [AlphaBeta(), Gumbel(), GraphSearch(), ICEM(), LIL(epsilon=0.1, delta=0.1)]
)
def test_other_planners_refuse_and_name_those_that_work(planner):
    model = TreeModel(random_tree(0))
    with pytest.raises(ValueError, match=r"Use Auto.* UCT"):
        planner.plan(model, 0)
    with pytest.raises(ValueError, match=r"Use Auto.* UCT"):
        Agent(make_env(model), planner)
    with pytest.raises(ValueError, match="more players"):
        solve(model)


@pytest.mark.long
def test_a_player_that_was_not_declared_is_refused():
    rules = random_tree(0)
    rules = rules._replace(movers=np.minimum(np.arange(121), 1) * 2, rewards=rules.rewards[:, 0])
    model = CompiledModel(rules)
    for each in (model, ModelWrapper(describe(model))):
        with pytest.raises(ValueError, match="player_count"):
            UCT(simulations=50).plan(each, 0)


def test_rewards_must_have_a_number_for_each_player():
    rules = random_tree(0)
    with pytest.raises(ValueError, match="a number for each player"):
        UCT().plan(CompiledModel(rules, player_count=4), 0)
    model = TreeModel(random_tree(0, players=2))
    model.zero_sum = True
    with pytest.raises(TypeError, match="zero_sum = False"):
        UCT().plan(model, 0)
    with pytest.raises(ValueError, match="finite"):
        UCT().plan(compiled(rules._replace(rewards=rules.rewards * [1, 1, np.inf])), 0)


@pytest.mark.parametrize("seat", range(3))
def test_an_environment_pays_its_seat(seat):
    rules = random_tree(0, depth=3)._replace(movers=np.repeat([0, 1, 2, 0], [1, 3, 9, 27]))
    env = make_env(TreeModel(rules), seat=seat)
    env.reset(seed=0)
    first, (_, reward, terminated, *_) = env.unwrapped.state, env.step(0)
    node, expected = env.unwrapped.state, 0
    while node != first:
        node, expected = (node - 1) // 3, expected + rules.rewards[node, seat]
    assert (reward, terminated) == (pytest.approx(expected), True)


def guess(is_compiled):
    space = gym.spaces.Discrete(3)
    model = CompiledModel(Guess(), player_count=3, initial_state=(0, 0, 0), action_space=space)
    return model if is_compiled else ModelWrapper(describe(model))


@pytest.mark.parametrize("is_compiled", [True, False])
def test_information_sets_hide_the_other_players_cards(is_compiled):
    model, planner = InformationSets(guess(is_compiled)), UCT(simulations=3_000)
    first, second = (planner.plan(model, (0, 0, card), seed=0) for card in (0, 1))
    assert first == second
    # Player 1 names their own card, which is the coin half of the time.
    assert list(first.values.values()) == pytest.approx([-0.5, -0.5, -0.6], abs=0.06)
    assert planner.plan(model, (1, 0, 1), seed=0).values == {0: 0, 1: 1}


@pytest.mark.parametrize("is_compiled", [pytest.param(True, marks=pytest.mark.long), False])
def test_information_sets_hide_the_roots_move_from_the_others(is_compiled):
    class Chase(Guess):
        def step(self, state, action, rng):
            turn, coin, card = state
            if turn == 0:
                return (1, action, card), (-0.8 * (action == 2), 0.0, 0.0), action == 2
            return (2, coin, card), (-1.0 * (action == coin), 1.0 * (action == coin), 0.0), True

    model = CompiledModel(Chase(), player_count=3)
    model = model if is_compiled else ModelWrapper(describe(model))
    planner = UCT(simulations=3_000)
    assert planner.plan(InformationSets(model), (0, 0, 0), seed=0).value > -0.7
    assert planner.plan(model, (0, 0, 0), seed=0).action == 2


def test_an_agent_peeks_with_a_warning_unless_told_not_to():
    env = make_env(guess(is_compiled=True), opponent=None)
    with pytest.warns(ForesightWarning, match="full_state=False"):
        peeking = Agent(env, UCT(), seed=0)
    fair, alone = (Agent(env, UCT(), seed=0, full_state=False, workers=n) for n in (2, 1))
    env.reset()
    assert (peeking.plan().value, peeking.sees_full_state) == (0, True)
    for agent in (fair, alone):
        assert (agent.plan().value, agent.sees_full_state) == (pytest.approx(-0.5, abs=0.1), False)


def test_a_resampler_that_changes_what_its_player_sees_is_refused():
    class Careless(Guess):
        def determinize(self, state, rng):
            return state[0], state[1], 1 - state[2]

    with pytest.raises(ValueError, match="can tell apart"):
        UCT().plan(InformationSets(CompiledModel(Careless(), player_count=3)), (1, 0, 0))
