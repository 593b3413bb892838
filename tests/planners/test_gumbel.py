"""Gumbel, against the formulas of "Policy improvement by planning with Gumbel"."""

import math
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from mcts_gym import Agent, Table
from mcts_gym.envs import PGameModel
from mcts_gym.planners import Gumbel
from tests.toy_models import Scripted, Uncompiled


class PaperNode:
    """The paper's search written a second time, recursively and with whole arrays."""

    def __init__(self, game, state, values, priors):
        self.given, self.state, self.children = (game, values, priors), state, {}
        self.sign, self.value = 1 - 2 * game.player(state), values[game.state_index(state)]
        self.prior = priors[game.state_index(state)] / priors[game.state_index(state)].sum()
        self.visits, self.totals = np.zeros(len(self.prior)), np.zeros(len(self.prior))

    def logits(self):
        seen, n = self.visits > 0, self.visits.sum()
        q = self.sign * self.totals / np.maximum(self.visits, 1)
        mean = np.average(q[seen], weights=self.prior[seen]) if n else 0
        q = np.where(seen, q, (self.sign * self.value + n * mean) / (1 + n))
        q = (q - q.min()) / max(np.ptp(q), 1e-8)
        return np.log(self.prior) + (50 + self.visits.max()) * 0.1 * q

    def visit(self, action=None):
        if action is None:
            action = np.argmax(softmax(self.logits()) - self.visits / (1 + self.visits.sum()))
        game, values, priors = self.given
        after, returned, ended = game.sample(self.state, int(action), None)
        if action in self.children:
            returned = self.children[action].visit()
        elif not ended:
            self.children[action] = PaperNode(game, after, values, priors)
            returned = self.children[action].value
        self.visits[action] += 1
        self.totals[action] += returned
        return returned

    def search(self, n, m):
        def best(actions):
            return sorted(actions, key=lambda action: -self.logits()[action])

        remaining = best(range(len(self.prior)))[:m]
        while True:
            for _ in range(max(1, n // (math.ceil(math.log2(m)) * len(remaining)))):
                waiting = set(remaining)
                while waiting:
                    waiting.remove(action := best(waiting)[0])
                    self.visit(action)
                    if self.visits.sum() == n:
                        return best(each for each in remaining if self.visits[each])[0]
            remaining = best(remaining)[: max(2, len(remaining) // 2)]


@pytest.mark.parametrize("wrap", [lambda model: model, Uncompiled], ids=["compiled", "python"])
@pytest.mark.parametrize(
    ("branching", "depth", "n", "m"), [(2, 5, 30, 2), (5, 3, 3, 4), (7, 3, 16, 7), (20, 3, 200, 16)]
)
def test_visits_and_the_improved_policy_are_the_papers(wrap, branching, depth, n, m):
    for seed in range(5):
        game, rng = PGameModel(branching, depth, seed), np.random.default_rng(seed)
        values = rng.uniform(-1, 1, game.state_count)
        priors = rng.uniform(0.05, 1, (game.state_count, branching))
        root = game.state_after([0] * (seed % 2))  # Each player's turn.
        paper = PaperNode(game, root, values, priors)
        action = paper.search(n, m)
        guides = {"evaluator": Table(values), "prior": Table(priors)}
        if wrap is Uncompiled:
            guides = {role: lambda s, t=table: t.rows[s[1]] for role, table in guides.items()}
        decision = Gumbel(simulations=n, candidates=m, **guides).plan(wrap(game), root, seed=seed)
        assert decision.action == action
        assert decision.visits == {a: count for a, count in enumerate(paper.visits) if count}
        assert decision.policy == pytest.approx(dict(enumerate(softmax(paper.logits()))))


def bandit(arms):
    return Scripted({"start": {arm: ("end", arm) for arm in range(arms)}})


def test_the_schedule_of_halving():
    """Each of four phases has 50 simulations to share, and the last two take what is left."""
    visits = Gumbel(simulations=200).plan(bandit(16), "start", seed=0).visits
    assert list(visits.values()) == [3] * 8 + [9] * 4 + [21] * 2 + [49] * 2


def test_a_policy_worked_out_by_hand():
    """Q = (0, 1) and v = 2 give the untried arm (2 + 2 × 0.375) / 3, and sigma is 5.1 Q."""
    guides = {"prior": lambda _: [0.5, 0.3, 0.2], "evaluator": lambda _: 2.0}
    decision = Gumbel(simulations=2, candidates=2, **guides).plan(bandit(3), "start")
    weights = np.array([0.5, 0.3 * math.exp(5.1), 0.2 * math.exp(5.1 * 2.75 / 3)])
    assert list(decision.policy.values()) == pytest.approx(weights / weights.sum())


def test_noise_draws_candidates_from_the_prior():
    prior, model = [0.6, 0.3, 0.1], bandit(3)
    planner = Gumbel(simulations=1, noise=1, prior=lambda _: prior)
    drawn = Counter(planner.plan(model, "start", seed=seed).action for seed in range(600))
    assert stats.chisquare([drawn[arm] for arm in range(3)], np.multiply(prior, 600)).pvalue > 0.01


def test_a_budget_of_steps_is_halved_too():
    visits = Gumbel(steps=1_600).plan(bandit(16), "start", seed=0).visits
    assert list(visits.values()) == [25] * 8 + [75] * 4 + [175] * 2 + [375] * 2


def test_a_budget_of_seconds_is_halved_too():
    visits = Gumbel(seconds=0.3).plan(bandit(16), "start", seed=0).visits
    assert visits[15] > 2 * visits[0]


def test_an_agent_shows_its_tree_and_keeps_none():
    env = gym.make("mcts_gym/PGame-v0", depth=4)
    agent = Agent(env, Gumbel(simulations=20), seed=0)
    env.reset(seed=0)
    assert agent.plan().action == agent.tree.principal_line()[0]
    with pytest.raises(ValueError, match="cannot start from an earlier search"):
        Agent(env, Gumbel(), reuse=True)


@pytest.mark.parametrize("setting", [{"candidates": 0}, {"noise": -1}, {"value_scale": 0}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Gumbel(**setting)
