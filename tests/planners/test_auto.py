"""Auto acts by simulated return: on problems that defeat short cuts, and however they are put."""

import dataclasses
import logging
import time
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from mcts_gym import Agent, CompiledModel, planners, solve
from mcts_gym.envs import BernoulliTreeModel, ClobberModel, PGameModel, SailingModel
from mcts_gym.model.simulator import METER_CELLS, STEPS
from mcts_gym.planners import UCT, Auto, RandomPlay
from mcts_gym.planners.auto.evidence import Average
from mcts_gym.planners.auto.knowledge import Knowledge
from mcts_gym.planners.auto.race import Race
from mcts_gym.planners.learning.action_value import TDLearner
from mcts_gym.runtime.budget import Budget, spend
from tests.toy_envs import run_episode
from tests.toy_models import Chain, Maze, Scripted, Uncompiled


class Machines:
    """Each of twelve may break at any step, and pays while it works. One can be mended."""

    def legal_actions(self, state):
        return range(12)

    def sample(self, state, action, rng):
        lasts = rng.random(12) > 0.2
        after = tuple(n == action or bool(works and lasts[n]) for n, works in enumerate(state))
        return after, float(sum(after)), False


class Warehouse(NamedTuple):
    """Orders take four periods to arrive. The settings change nothing that matters."""

    money: float = 1.0
    shaping: float = 0.0
    unit: float = 1.0
    label: int = 1  # Action a orders a * label % 7.

    def action_count(self, state):
        return 7

    def step(self, state, action, rng):
        left = round(state[0] / self.unit) - int(rng.random() * 7)
        shelf = max(left, 0) * self.unit + state[1]
        after = shelf, state[2], state[3], action * self.label % 7 * self.unit
        return after, self.money * min(-left, 4 * left) + self.shaping * left, False


def mean_return(model, start, actor, episodes, moves):
    """Play episodes whose real random numbers are the same for every actor."""
    total = 0.0
    for episode in range(episodes):
        state, act = start, actor(episode)
        for move in range(moves):
            rng = np.random.default_rng([episode, move])
            state, reward, has_ended = model.sample(state, act(state, moves - move), rng)
            total += reward
            if has_ended:
                break
    return total / episodes


def planning(planner, model, seen=None):
    """Return an actor for `mean_return` that keeps its search from move to move."""

    def actor(episode):
        rng, found = np.random.default_rng(episode), None

        def act(state, steps_left):
            nonlocal found
            found = planner.within(steps_left).search(model, state, seed=rng, reuse=found)
            if seen is not None:
                seen.append(found.decision)
            return found.decision.action

        return act

    return actor


def after_moves(model, state, planner, moves, seed):
    """Return the state after the first few of 60 moves, and the last decision."""
    seen, rng = [], np.random.default_rng(seed)
    act = planning(planner, model, seen)(seed)
    for move in range(moves):
        state = model.sample(state, act(state, 60 - move), rng)[0]
    return state, seen[-1]


@pytest.mark.parametrize(
    "change",
    [{}, {"money": 1e3}, {"money": 1e-3}, {"shaping": 1e-9}, {"unit": 1e4}, {"label": 3}],
    ids=str,
)
@pytest.mark.long
def test_it_orders_as_well_as_base_stock_however_the_problem_is_put(change):
    rules, plain = Warehouse(**change), CompiledModel(Warehouse())
    model, start, rng = CompiledModel(rules), np.array([5.0, 3, 3, 3]), np.random.default_rng(0)
    rule, at_random = (
        mean_return(plain, tuple(start), lambda _, act=act: act, 4, 30)
        for act in (lambda s, _: int(np.clip(15 - sum(s), 0, 6)), lambda *_: int(rng.integers(7)))
    )
    actor = planning(Auto(steps=1_500), model)
    earned = mean_return(model, tuple(start * rules.unit), actor, 4, 30) / rules.money
    assert (earned - at_random) / (rule - at_random) > 0.7


@pytest.mark.parametrize("costs_a_fall", [False, True])
def test_surviving_may_be_paid_or_falling_may_cost(costs_a_fall):
    env = gym.make("CartPole-v1", sutton_barto_reward=costs_a_fall, max_episode_steps=150)
    earned = run_episode(env, Agent(env, Auto(steps=2_000), seed=0))
    assert earned == (0 if costs_a_fall else 150)


def test_it_does_not_end_an_episode_because_poor_play_would_be_costly():
    class Rooms:
        """Two doors are free and two cost 1, except that one of those is sometimes a trap."""

        def legal_actions(self, room):
            return range(4)

        def sample(self, room, action, rng):
            door = (action + room // 5) % 4
            if door == 0 and room % 3 == 0:
                return room, -5.0, True
            return (room, -1.0, False) if door < 2 else ((room * 7919 + door) % 104_729, 0.0, False)

    assert mean_return(Rooms(), 12, planning(Auto(steps=600), Rooms()), 3, 20) > -1.5


def test_it_saves_a_stock_for_a_price_that_comes_late():
    class Harvest:
        def legal_actions(self, state):
            return "keep", "sell"

        def sample(self, state, action, rng):
            (day, stock), sold = state, action == "sell" and state[1] > 0
            return (day + 1, stock - sold), sold * ((4 if day >= 24 else 1) + rng.random()), False

    assert mean_return(Harvest(), (0, 5), planning(Auto(steps=800), Harvest()), 2, 30) > 18


def test_it_does_not_trust_a_shallow_search_where_investing_pays_late():
    class Workshop:
        def legal_actions(self, machines):
            return "buy", "make"

        def sample(self, machines, action, rng):
            if action == "buy":
                return machines + 1, -3.0, False
            return machines, machines * (0.2 + 0.1 * rng.random()), False

    model, wasted = Workshop(), []
    for seed in range(6):
        machines, last, rng = 4, None, np.random.default_rng(seed)
        for move in range(8):
            last = Auto(steps=1_000).within(60 - move).search(model, machines, seed=rng, reuse=last)
            wasted += [last.decision.planner] * (last.decision.action == "make")
            machines = model.sample(machines, last.decision.action, rng)[0]
    assert len(wasted) <= 12
    assert not any(isinstance(each, UCT) for each in wasted)


def test_it_reacts_to_what_chance_has_just_brought():
    class Packer:
        """An item goes into one of three bins. One that it overfills is replaced, for 1."""

        def legal_actions(self, state):
            return range(3)

        def sample(self, state, action, rng):
            *bins, item = state
            is_over = bins[action] + item > 1
            bins[action] = item if is_over else bins[action] + item
            return (*bins, 0.1 + rng.random() / 2), -float(is_over), False

    def best_fit(state, _):
        return max(range(3), key=lambda at: state[at] + (state[at] + state[3] <= 1))

    decisions, start = [], (0.0, 0.0, 0.0, 0.3)
    actor = planning(Auto(steps=2_000), Packer(), decisions)
    earned, rule = (mean_return(Packer(), start, a, 2, 40) for a in (actor, lambda _: best_fit))
    assert earned > rule - 1.5
    trees = [each.planner for each in decisions if type(each.planner) is UCT]
    assert eval(repr(trees[0]), vars(planners)) == trees[0]


def test_slight_noise_does_not_shorten_its_view():
    class Orchard:
        """What is not picked grows, but so slowly at first that only a long wait pays."""

        def sample_action(self, fruit, rng):
            return rng.random()

        def sample(self, fruit, share, rng):
            left = fruit * (1 - share)
            grown = left + 0.4 * left * (1 - left) * (left - 0.15)
            return max(grown, 0) * rng.uniform(0.99, 1.01), fruit * share, False

    ends = [after_moves(Orchard(), 0.5, Auto(steps=1_000), 5, seed)[0] for seed in range(5)]
    assert np.mean(ends) > 0.4


def test_it_learns_to_balance_what_no_sequence_can():
    class Unstable:
        """Two errors grow at different rates, and one push acts on both."""

        def sample_action(self, errors, rng):
            return rng.random()

        def sample(self, errors, action, rng):
            after = tuple(
                e * rate + 2 * action - 1 for e, rate in zip(errors, (1.9, 1.4), strict=True)
            )
            falls = max(map(abs, after)) > 1
            return after, 1.0 - falls, falls

    found = [after_moves(Unstable(), (0.02, 0.0), Auto(steps=1_000), 5, s)[1] for s in range(5)]
    assert np.median([each.value for each in found]) > 30


def test_a_way_to_the_goal_is_given_up_only_for_a_better_one():
    class Valley:
        """A car must swing to climb out, and pushing costs."""

        def sample_action(self, state, rng):
            return rng.uniform(-1, 1)

        def sample(self, state, push, rng):
            speed = state[1] + 0.02 * push - 0.1 * state[0]
            is_out = state[0] + speed > 1
            return (state[0] + speed, speed), 100.0 * is_out - push**2, is_out

    seen = []
    earned = mean_return(Valley(), (0.01, 0.0), planning(Auto(steps=500), Valley(), seen), 1, 100)
    spent = np.cumsum([0] + [each.action**2 for each in seen[:-1]])
    promised = np.array([each.value for each in seen]) - spent
    assert earned > max(70, promised.max() - 0.5)  # A sooner end is worth a little.
    assert "The last move's plan" in " ".join(each.reason for each in seen)


def test_a_rare_prize_is_judged_by_its_mean():
    arms = Scripted({"start": {"sure": ("end", 1), "rare": [(0.05, "end", 100), (0.95, "end", 0)]}})
    assert {Auto(steps=2_000).plan(arms, "start", seed=s).action for s in range(8)} == {"rare"}


def test_a_rare_prize_one_step_on_is_judged_by_its_mean():
    class Lottery:
        def legal_actions(self, state):
            return range(3)

        def sample(self, state, action, rng):
            if state == "start":
                return "draw", float(action), action > 0
            return "end", 400.0 * (rng.random() < 0.02), True

    assert {Auto(steps=3_000).plan(Lottery(), "start", seed=s).action for s in range(10)} == {0}


def test_a_rare_loss_is_judged_by_its_mean():
    class Racing:
        def legal_actions(self, noise):
            return "slow", "fast"

        def sample(self, noise, action, rng):
            crashes = rng.random() < 0.03 and action == "fast"
            return rng.random(), -50.0 if crashes else 1 + 0.3 * (action == "fast"), crashes

    seen = []
    mean_return(Racing(), 0.0, planning(Auto(steps=1_500), Racing(), seen), 3, 15)
    assert np.mean([each.action == "fast" for each in seen]) < 0.25


@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_rare_loss_is_counted_where_an_action_is_soon_over(is_repeated):
    class Bet:
        """Each unit staked loses 2.1 on average."""

        def sample_action(self, state, rng):
            return rng.random()

        def sample(self, state, stake, rng):
            return state, stake * (1 if rng.random() < 0.9 else -30), not is_repeated

    seen = []
    mean_return(Bet(), 0, planning(Auto(steps=1_500), Bet(), seen), 6, 8)
    assert np.mean([each.action < 0.1 for each in seen]) > 0.7


def test_a_cost_of_control_does_not_hide_that_the_goal_is_far():
    class Slope:
        def sample_action(self, x, rng):
            return rng.uniform(-1, 1)

        def sample(self, x, push, rng):
            after = x + 0.3 * push
            return after, 10.0 * (after > 8) - 0.01 * push**2, not -0.5 <= after <= 8

    assert Auto(steps=4_000).plan(Slope(), 0.0, seed=0).value > 9


def test_a_gamble_that_lies_far_ahead_is_not_judged_by_its_best_outcome():
    class Corridor:
        def legal_actions(self, x):
            return -0.1, 0.11

        def sample(self, x, step, rng):
            if x + step > 1:
                return x, 10.0 if rng.random() < 0.5 else -100.0, True
            return x + step, float(x + step < -1), x + step < -1

    seen = []
    assert mean_return(Corridor(), 0.0, planning(Auto(steps=800), Corridor(), seen), 4, 25) >= 0
    assert len(seen) >= 4 * 10


@pytest.mark.parametrize("shaping", [0, 1e-9])
@pytest.mark.parametrize("strides", [(1.01, -0.93), (101, -93)])
def test_a_distant_prize_is_preferred_to_a_small_one_at_hand(strides, shaping):
    class Trap:
        def legal_actions(self, x):
            return ["quit", *strides]

        def sample(self, x, action, rng):
            if action == "quit":
                return x, 0.1, True
            return x + action, 10.0 * (x > 24 * strides[0]) - shaping, x > 24 * strides[0]

    for seed in range(2):
        assert Auto(steps=6_000).plan(Trap(), 0, seed=seed).value == pytest.approx(10)


def test_its_value_is_a_return_that_an_episode_can_have():
    class Wear:
        def legal_actions(self, state):
            return "run", "replace"

        def sample(self, state, action, rng):
            wear = (action == "run") * state[1] + (rng.random() < 0.3)
            cost = 10 * (action == "replace") + 60 * (wear == 4)
            return (state[0] + 1, wear % 4), -1.0 - cost, state[0] == 39

    for steps in (30, 1_000):
        assert -71 * 40 <= Auto(steps=steps).plan(Wear(), (0, 0), seed=0).value <= -1


def test_it_sails_near_the_optimum():
    lake, seen = SailingModel(5), []
    solution, state, found = solve(lake), (0, 0, 0, 0), None
    while lake.legal_actions(state):
        found = Auto(steps=10_000).search(lake, state, seed=len(seen), reuse=found)
        seen.append(solution.regret(state, found.decision.action))
        state = lake.sample(state, found.decision.action, np.random.default_rng(len(seen)))[0]
    assert sum(seen) < 0.1 * -solution.value((0, 0, 0, 0))


def test_states_that_cannot_be_hashed_are_refused():
    class Listing(Chain):
        def sample(self, state, action, rng):
            return [0], 0.0, False

    with pytest.raises(TypeError, match="Use tuples"):
        Auto(steps=100).plan(Listing(), 0)


@pytest.mark.parametrize("model", [PGameModel(), BernoulliTreeModel(), ClobberModel()], ids=type)
def test_in_a_game_it_is_default_uct(model):
    start = model.initial_state()
    model = Uncompiled(model) if isinstance(model, BernoulliTreeModel) else model
    ours, theirs = (kind(steps=3_000).plan(model, start, seed=0) for kind in (Auto, UCT))
    assert (ours.action, ours.values) == (theirs.action, theirs.values)


@pytest.mark.parametrize("steps", [1, 3, 10, 40, 777])
def test_every_call_counts_against_the_budget(steps):
    model, found = Uncompiled(SailingModel(4)), None
    for move in range(1, 6):
        found = Auto(steps=steps).search(model, (0, 0, 0, 0), seed=move, reuse=found)
        assert model.calls == move * found.decision.steps == move * steps
    assert Auto(simulations=steps).plan(model, (0, 0, 0, 0), seed=0).simulations == steps


class Dial(gym.Env):
    """Pays for an action near a target, and shows an observation of any space."""

    def __init__(self, action_space, observation_space):
        self.action_space, self.observation_space = action_space, observation_space
        action_space.seed(0)
        self.target = spaces.flatten(action_space, action_space.sample())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(0)
        self.shown = self.observation_space.sample()
        return self.shown, {}

    def step(self, action):
        assert action in self.action_space
        gap = np.abs(spaces.flatten(self.action_space, action) - self.target).sum()
        return self.shown, -float(gap) + 0.01 * self.np_random.random(), False, False, {}


@pytest.mark.parametrize(
    ("actions", "observations"),
    [
        (spaces.Discrete(5, start=-2), spaces.Box(0, 255, (30, 30, 3), np.uint8)),
        (spaces.Discrete(70), spaces.Text(5)),
        (spaces.MultiBinary(3), spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-np.inf, np.inf))),
        (spaces.Box(-np.inf, np.inf, (2,)), spaces.Tuple([spaces.Discrete(2)] * 2)),
        (spaces.Dict(a=spaces.Discrete(2), b=spaces.Box(0, 1)), spaces.Discrete(1)),
    ],
    ids=lambda space: type(space).__name__,
)
def test_it_does_far_better_than_random_play_in_any_space(actions, observations):
    env = gym.wrappers.TimeLimit(Dial(actions, observations), 4)
    at_random = np.mean([run_episode(env, Agent(env, RandomPlay(), seed=s)) for s in range(5)])
    assert run_episode(env, Agent(env, Auto(steps=1_000), seed=0)) > at_random / 3


def test_actions_that_are_not_numbers_are_left_to_uct():
    class Words:
        def sample_action(self, state, rng):
            return "".join(rng.choice(list("ab"), 3))

        def sample(self, state, word, rng):
            return state, float(word == "aba"), True

    decision = Auto(steps=500).plan(Words(), 0, seed=0)
    assert (decision.action, decision.planner) == ("aba", UCT(steps=500))


def test_a_policy_reads_every_number_even_if_the_last_are_zero_at_first():
    class Signal:
        """The second number says which action pays."""

        def legal_actions(self, state):
            return range(2)

        def sample(self, state, action, rng):
            return (
                (rng.random(), rng.random(), rng.random(), 0.0),
                float(action == (state[1] > 0.5)),
                False,
            )

    seen = []
    assert (
        mean_return(
            Signal(), (0.5, 0.9, 0.5, 0.0), planning(Auto(steps=500), Signal(), seen), 1, 30
        )
        > 26
    )
    assert seen[10].value > 0.8 * 20


def test_what_was_learnt_for_other_actions_is_not_used():
    class Sum:
        def __init__(self, size):
            self.action_space = spaces.Box(0, 1, (size,))

        def sample_action(self, state, rng):
            return tuple(rng.random(self.action_space.shape))

        def sample(self, state, action, rng):
            return state, sum(action), True

    planner = Auto(steps=200)
    earlier, fresh = planner.search(Sum(1), 0, seed=0), planner.plan(Sum(3), 0, seed=1)
    assert planner.search(Sum(3), 0, seed=1, reuse=earlier).decision == fresh


def test_it_says_what_led_by_how_much_and_names_a_planner_to_paste():
    choice = Scripted({"start": {"low": ("end", 1), "high": ("end", 3.5)}})
    reason = Auto(steps=500, policy=lambda _: "low").plan(choice, "start", seed=0).reason
    assert " led the given policy by 2.5 in return" in reason
    decision = Auto(steps=3_000, discount=0.99).plan(Maze(), (0, 0), seed=0)
    pasted = eval(str(decision).split("Planned by ")[1].split("). ")[0] + ")", vars(planners))
    assert (pasted, pasted.steps, pasted.discount) == (decision.planner, 3_000, 0.99)
    assert pasted.plan(Maze(), (0, 0), seed=0).value == pytest.approx(decision.value)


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


def test_it_reads_the_clock_between_batches_however_fast_its_earlier_calls_were(monkeypatch):
    now, record = [0.0], Race._record_round

    class Coin:
        def legal_actions(self, state):
            return 0, 1

        def sample(self, state, action, rng):
            now[0] += 1e-5
            return state, rng.random(), True

    def slow_record(race):
        now[0] += 0.05
        record(race)

    monkeypatch.setattr("mcts_gym.jit.clock.time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(Race, "_record_round", slow_record)
    last = Auto(steps=3_000).search(Coin(), 0, seed=0)
    last, now[0] = dataclasses.replace(last, _pace=2e4), 0.0
    Auto(seconds=0.1).search(Coin(), 0, seed=0, reuse=last)
    assert now[0] < 0.3


@pytest.mark.parametrize(("chance", "steps"), [(0.5, "up to 5 steps"), (1, "rest of the episode")])
def test_a_reason_speaks_of_the_rest_of_the_episode_only_if_every_one_ended(chance, steps):
    class Trapdoor:
        """The first step may end the episode, and no other does."""

        def legal_actions(self, state):
            return [0, 1]

        def sample(self, state, action, rng):
            return state + 1, action + rng.random(), state == 0 and rng.random() < chance

    assert steps in Auto(steps=3_000, horizon=5).plan(Trapdoor(), 0, seed=0).reason


@pytest.mark.parametrize("error", [1e3, 1e9])
def test_a_diverged_value_cannot_make_endless_costs_beat_an_ending(monkeypatch, error):
    class Toll:
        """Every step costs about 1, and action 0 ends the episode."""

        def legal_actions(self, state):
            return [0, 1]

        def sample(self, state, action, rng):
            return state + rng.random(), -0.9 - rng.random() / 5, action == 0

    def diverged(learner, scaling, episodes, depth):
        return error * (episodes.lengths >= depth + episodes.has_ended)

    monkeypatch.setattr(TDLearner, "values", diverged)
    monkeypatch.setattr(Knowledge, "slope", Average(1.0, 1.0), raising=False)
    monkeypatch.setattr(Knowledge, "__setattr__", keeping("slope"))
    assert {Auto(steps=2_000).plan(Toll(), 0.0, seed=seed).action for seed in range(4)} == {0}


def keeping(kept):
    """Return a `__setattr__` that leaves one attribute as its class has it."""
    return lambda self, name, value: name == kept or object.__setattr__(self, name, value)


def test_a_solved_graph_gives_the_value_where_no_episode_of_the_race_did(monkeypatch):
    monkeypatch.setattr(Race, "run", lambda _: iter(()))
    model = SailingModel(size=4)
    root = (0, 0, 0, 0)
    decision = Auto(steps=20_000).plan(model, root, seed=0)
    assert decision.visits == {decision.action: 0}
    assert decision.value == pytest.approx(max(solve(model).action_values(root).values()), rel=0.2)
