"""The `rng` of compiled rules, against SciPy's distributions."""

import functools
import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from mcts_gym import CompiledModel
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import describe
from mcts_gym.planners import MonteCarlo
from mcts_gym.runtime.generator import CompiledGenerator
from mcts_gym.runtime.planner import engine_for
from mcts_gym.runtime.random_numbers import new_stream

SAMPLES = 20_000
WEIGHTS = np.array([0.5, 0.0, 0.2, 0.3])
WEIGHTED = stats.rv_discrete(values=(range(4), WEIGHTS))
# What each entry of `EveryDraw`'s state should follow.
EXPECTED = [
    *(stats.uniform(), stats.uniform(2, 3), stats.randint(0, 7), stats.randint(-2, 4)),
    *(stats.randint(0, 5), stats.norm(), stats.norm(1, 2), stats.norm(1, 2), stats.expon(0, 3)),
    *(stats.poisson(0.3), stats.poisson(40), stats.poisson(70), stats.poisson(1e9)),
    *(stats.binom(10, 0.3), stats.binom(10, 0.9), stats.binom(140, 0.5), stats.binom(10**9, 0.7)),
    *(stats.binom(10**12, 1e-11), stats.randint(0, 5), stats.randint(3, 6), WEIGHTED),
    *(stats.poisson(1), stats.poisson(20), stats.norm(0, 3), stats.randint(0, 4), WEIGHTED),
]


class EveryDraw(NamedTuple):
    means: np.ndarray

    def action_count(self, state):
        return 1

    def step(self, state, action, rng):
        state[:9] = (
            *(rng.random(), rng.uniform(2, 5), 1.0 * rng.integers(7)),
            *(1.0 * rng.integers(-2, 3, endpoint=True), 1.0 * rng.integers(high=5)),
            *(rng.standard_normal(), rng.normal(1, scale=2), rng.normal(loc=1, scale=2)),
            rng.exponential(3),
        )
        state[9:21] = (
            *(rng.poisson(0.3), rng.poisson(40), rng.poisson(lam=70), rng.poisson(1e9)),
            *(rng.binomial(10, 0.3), rng.binomial(10, 0.9), rng.binomial(140, p=0.5)),
            *(rng.binomial(10**9, 0.7), rng.binomial(10**12, 1e-11)),
            *(rng.choice(5), rng.choice((3, 4, 5)), rng.choice(4, p=WEIGHTS)),
        )
        state[21:23] = rng.poisson(self.means)
        state[23] = rng.normal(size=(3, 3)).sum()
        state[24] = rng.choice(np.arange(4), 3, replace=False)[2]
        state[25] = rng.choice(4, size=2, p=WEIGHTS)[1]
        return state, 0.0, False


def sample_many(sim, states):
    for row in range(len(states)):
        sim.store(states, row, sim.step(sim.root, 0)[0])


def compiled_samples(rules, root):
    model = CompiledModel(rules)
    engine = engine_for(
        describe(model), model.check_state(root), np.random.default_rng(0), Heuristics()
    )
    states = np.zeros((SAMPLES, len(root)), np.int64)
    engine.run(sample_many, engine.sim, states)
    return states.view(root.dtype)


@functools.cache
def every_draw():
    return compiled_samples(EveryDraw(np.array([1.0, 20.0])), np.zeros(len(EXPECTED)))


@pytest.mark.parametrize("entry", range(len(EXPECTED)))
@pytest.mark.long
def test_a_draw_follows_its_distribution(entry):
    drawn, law = every_draw()[:, entry], EXPECTED[entry]
    above = law.cdf(drawn)
    below = above - law.pmf(drawn) if hasattr(law, "pmf") else above
    assert not hasattr(law, "pmf") or (below < above).all()
    uniforms = np.random.default_rng(0).uniform(below, above)
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-4


@pytest.mark.long
def test_python_repeats_the_compiled_draws():
    rules, root = EveryDraw(np.array([1.0, 20.0])), np.zeros(len(EXPECTED))
    ours = CompiledGenerator(new_stream(np.random.default_rng(0)))
    assert rules.step(root.copy(), 0, ours)[0] == pytest.approx(every_draw()[0])


class Shuffles(NamedTuple):
    def action_count(self, state):
        return 1

    def step(self, state, action, rng):
        rng.shuffle(state[:3])
        rng.shuffle(state[3:9].reshape(3, 2))
        state[9:12], state[12:] = rng.permutation(3), rng.permutation(state[12:])
        return state, 0.0, False


def test_every_order_is_equally_likely():
    root = np.array([0, 1, 2, 0, 0, 1, 1, 2, 2, 0, 0, 0, 0, 1, 2])
    drawn = compiled_samples(Shuffles(), root)
    assert (drawn[:, 3:9:2] == drawn[:, 4:9:2]).all()
    for orders in (drawn[:, :3], drawn[:, 3:9:2], drawn[:, 9:12], drawn[:, 12:]):
        counts = Counter(map(tuple, orders.tolist()))
        assert set(counts) == set(itertools.permutations(range(3)))
        assert stats.chisquare(list(counts.values())).pvalue > 1e-4


def test_the_names_mean_and_deviation_serve_too():
    class Noisy(NamedTuple):
        def action_count(self, state):
            return 1

        def step(self, state, action, rng):
            return state, rng.normal(mean=3.0, deviation=2.0) ** 2, True

    value = MonteCarlo(simulations=100_000).plan(CompiledModel(Noisy()), 0, seed=0).value
    assert value == pytest.approx(13, abs=0.3)


@pytest.mark.parametrize(
    ("method", "arguments", "law"),
    [
        ("poisson", (6.5,), stats.poisson(6.5)),
        ("binomial", (20, 0.8), stats.binom(20, 0.8)),
        ("exponential", (2,), stats.expon(0, 2)),
    ],
)
def test_stratified_numbers_give_quantiles(method, arguments, law):
    rng = CompiledGenerator(new_stream(np.random.default_rng(0)))
    for share in np.linspace(0.01, 0.99, 30):
        rng.stream.set_next_uniform(share)
        assert getattr(rng, method)(*arguments) == pytest.approx(law.ppf(share))


def test_edges_of_the_parameters():
    rng = CompiledGenerator(new_stream(np.random.default_rng(0)))
    edges = rng.poisson(0), rng.binomial(0, 0.5), rng.binomial(9, 0), rng.binomial(10**6, 1)
    assert edges == (0, 0, 0, 10**6)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(0),
        lambda rng: rng.poisson(-1),
        lambda rng: rng.poisson(np.inf),
        lambda rng: rng.binomial(3, np.nan),
        lambda rng: rng.binomial(-1, 0.5),
        lambda rng: rng.exponential(-1),
        lambda rng: rng.choice(np.zeros(0)),
        lambda rng: rng.choice(2, p=[0.5, 0.6]),
        lambda rng: rng.choice(2, p=[1.5, -0.5]),
        lambda rng: rng.choice(3, p=[0.5, 0.5]),
        lambda rng: rng.choice(2, 3, replace=False),
    ],
)
def test_what_numpy_refuses_is_refused(draw):
    with pytest.raises(ValueError):  # noqa: PT011
        draw(np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"^rng\."):
        draw(CompiledGenerator(new_stream(np.random.default_rng(0))))
