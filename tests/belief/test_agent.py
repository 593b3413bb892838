"""An agent with `full_state=False`: what it cannot know, how it plays, and what it refuses."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.hidden import (
    COMPILED_TIGER,
    LISTEN,
    SILENCE,
    MachineEnv,
    TigerEnv,
    machine_regrets,
    tiger_regrets,
)
from examples.tiger import Tiger
from mcts_gym import Agent, ForesightWarning, OptimalPlay, make_env
from mcts_gym.experiments import compare, train
from mcts_gym.planners import (
    ARTDP,
    ICEM,
    UCT,
    ArchiveSearch,
    Auto,
    GraphSearch,
    Gumbel,
    MonteCarlo,
    RandomPlay,
)

PLANNERS = [
    Auto(steps=400),
    UCT(steps=300, horizon=3),
    Gumbel(steps=300, horizon=3),
    ICEM(steps=300, horizon=3),
    MonteCarlo(steps=300, horizon=3),
]


def fair(env, planner=PLANNERS[1], **options):
    return Agent(env, planner, seed=0, full_state=False, **options)


def play(env, agent, seed, most=100):
    (observation, _), steps, is_over = env.reset(seed=seed), [], False
    while not is_over and len(steps) < most:
        action = agent.act(observation)
        following, reward, terminated, truncated, _ = env.step(action)
        steps.append((observation, action, reward))
        observation, is_over = following, terminated or truncated
    return steps


class Safe(gym.Env):
    """Actions 0 to 3 guess a code, and 4 shows whether it is even. The info gives it away."""

    action_space, observation_space = Discrete(5), Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.code = options["code"] if options else int(self.np_random.integers(4))
        return 2, {"code": self.code}

    def step(self, action):
        if action == 4:
            return self.code % 2, -0.01, False, False, {"code": self.code}
        return 2, float(action == self.code), True, False, {}


@settings(max_examples=20)
@given(
    planner=st.sampled_from(PLANNERS),
    code=st.integers(0, 3),
    seeds=st.tuples(st.integers(0, 99), st.integers(0, 99)),
    looks=st.integers(0, 2),
    is_made_first=st.booleans(),
)
def test_two_worlds_with_one_history_get_one_decision(planner, code, seeds, looks, is_made_first):
    decisions = []
    for own_code, seed in zip((code, code ^ 2), seeds, strict=True):
        env = gym.wrappers.TimeLimit(Safe(), 6)
        agent = fair(env, planner) if is_made_first else None
        observation, _ = env.reset(seed=seed, options={"code": own_code})
        agent = agent or fair(env, planner)
        for _ in range(looks):
            agent.act(observation)
            observation, *_ = env.step(4)
        agent.act(observation)
        decisions.append(agent.decision)
    assert decisions[0] == decisions[1]
    assert decisions[0].steps <= planner.steps


@pytest.mark.parametrize("planner", [Auto(steps=3_000), UCT(steps=3_000, horizon=2)], ids=str)
def test_it_pays_for_information_and_then_uses_it(planner):
    env = gym.wrappers.TimeLimit(Safe(), 2)
    agent = fair(env, planner)
    for seed in range(3):
        (_, first, _), (parity, guess, _) = play(env, agent, seed)
        assert (first, guess % 2) == (4, parity)


@pytest.mark.parametrize("kind", [ICEM, MonteCarlo])
def test_a_sequence_is_judged_on_many_particles(kind):
    env = Safe()
    agent = fair(env, kind(steps=4_000, horizon=1))
    env.reset(seed=0)
    assert 0.15 < agent.plan().value < 0.8


def test_it_values_a_noisy_measurement_without_taking_a_particle_for_the_truth():
    class Probe(gym.Env):
        action_space, observation_space = Discrete(3), Box(-np.inf, np.inf, (1,), np.float64)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.side = int(self.np_random.integers(2))
            return np.zeros(1), {}

        def step(self, action):
            if action == 2:
                return self.np_random.normal(self.side, 0.5, 1), 0.0, False, False, {}
            return np.zeros(1), 1.0 if action == self.side else -1.0, True, False, {}

    env = Probe()
    agent = fair(env, UCT(steps=12_000, horizon=2))
    env.reset(seed=0)
    assert agent.act() == 2
    assert agent.decision.value == pytest.approx(0.68, abs=0.12)  # Right 84% of the time.


@pytest.mark.long
def test_auto_plays_tiger_and_a_hidden_machine_nearly_as_well_as_can_be():
    env = TigerEnv()
    _, regrets = tiger_regrets(play(env, fair(env, Auto(steps=8_000)), seed=0, most=8))
    assert regrets.sum() < 2
    env = MachineEnv(weeks=10)
    assert sum(machine_regrets(play(env, fair(env, Auto(steps=6_000)), seed=0))) < 5


@pytest.mark.parametrize("model", [Tiger(), COMPILED_TIGER], ids=["python", "compiled"])
def test_a_users_model_is_searched_by_its_histories(model):
    planner = UCT(steps=30_000, horizon=2, backup="max", exploration=5)
    agent = fair(make_env(model, observation_space=Discrete(3)), planner)
    agent.observe(SILENCE)
    agent.observe(0, action=LISTEN, reward=-1)
    assert (agent.act(), agent.model_kind) == (LISTEN, "built-in")
    # It listens again, and then opens the other door if it hears the same, or else listens.
    assert agent.decision.value == pytest.approx(-1 + 0.7225 * 10 - 0.0225 * 100 - 0.255, abs=1.5)
    assert agent.tree.principal_line() == [LISTEN, 1]


def test_a_users_functions_get_the_models_states_and_a_policy_its_observations():
    env, states, seen = make_env(Tiger(), observation_space=Discrete(3)), set(), set()
    evaluated = UCT(steps=300, horizon=2, evaluator=lambda room: states.add(room.tiger) or 0.0)
    guided = Auto(steps=400, policy=lambda observation: seen.add(observation) or LISTEN)
    for planner in (evaluated, guided):
        play(env, fair(env, planner), seed=0, most=1)
    assert (states, seen) == ({0, 1}, {0, 1, SILENCE})


def test_a_mask_in_the_info_is_evidence():
    class Masked(Safe):
        def reset(self, *, seed=None, options=None):
            observation, _ = super().reset(seed=seed, options=options)
            return observation, {"action_mask": np.arange(5) // 2 == self.code // 2}

    env = Masked()
    agent = fair(env)
    env.reset(seed=0, options={"code": 3})
    assert {each.code for each in agent.belief} == {2, 3}
    assert agent.act() in (2, 3)


def test_looking_at_the_belief_changes_no_decision_and_its_upkeep_is_counted():
    decisions = []
    for looks in (False, True):
        env = TigerEnv()
        agent = fair(env, Auto(steps=800))
        env.reset(seed=0)
        assert not looks or "particles in 2 states" in repr(agent.belief)
        decisions.append(agent.plan())
    assert decisions[0] == decisions[1]
    assert decisions[0].steps == decisions[0].planner.steps == 800
    assert "plans from a belief" in repr(pickle.loads(pickle.dumps(agent)))


def test_each_environment_of_a_vector_has_a_belief_of_its_own():
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Safe(), 2)] * 2)
    agent, (observations, _) = fair(envs, UCT(steps=1_500, horizon=2)), envs.reset(seed=1)
    for _ in range(2):
        assert agent.act(observations).tolist() == [4, 4]
        parities, *_ = envs.step([4, 4])
        assert (agent.act(parities) % 2 == parities).all()
        envs.step(parities)
        observations, *_ = envs.step([0, 0])  # This one resets them.


class NeedsOptions(Safe):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"code": options["code"]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *(
            (lambda planner=planner: fair(Safe(), planner), "needs to know the state.*Use Auto")
            for planner in (GraphSearch(), ArchiveSearch(), ARTDP(), OptimalPlay())
        ),
        (lambda: fair(Safe(), reuse=True), "drop reuse"),
        (lambda: fair(Safe(), resample=print), "takes the place of resample"),
        (lambda: fair(Safe(), likelihood=print, sampler=print), "drop one"),
        (lambda: Agent(Safe(), likelihood=print), "pass full_state=False"),
        (lambda: Agent(gym.make("CartPole-v1")).observe(0), "pass full_state=False"),
        (lambda: fair(NeedsOptions()), "Let it draw a start"),
        (lambda: fair(Safe()).observe(0, action=4), "Begin the episode first"),
        (lambda: fair(Safe()).observe(0, reward=1), "comes with an action"),
        (lambda: fair(Safe()).observe([0, 1]), "not an observation"),
        (lambda: fair(Safe()).act(), "must see the whole episode"),
        (lambda: fair(Safe(), likelihood=lambda *_: -1).act(2), "at least 0"),
        (
            lambda: fair(Safe(), get_state=lambda env: 0, set_state=lambda env, state: None),
            "leaves out something that its reset draws",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_its_remedy(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_bad_report_of_a_real_step_loses_nothing():
    agent = fair(Safe(), RandomPlay())
    agent.observe(2)
    with pytest.raises(ValueError, match="not an action"):
        agent.observe(1, action=7)
    agent.observe(1, action=4)
    assert {each.code for each in agent.belief} == {1, 3}


def test_an_agent_that_missed_a_step_is_refused_and_does_not_peek():
    env = gym.wrappers.TimeLimit(Safe(), 5)
    env.reset(seed=0)
    observation, *_ = env.step(4)
    with pytest.raises(ValueError, match=r"Make it before env\.reset"):
        fair(env).act(observation)


def deal_again(env, rng):
    env.dealer[1] = int(min(rng.integers(1, 14), 10))


def misspelt(env, rng):
    env.dealer_card = int(min(rng.integers(1, 14), 10))


def other_suit(env, rng):
    env.dealer_top_card_suit = rng.choice(list("CDHS"))


def test_a_resample_that_redraws_what_is_hidden_is_called_fair():
    assert not Agent(gym.make("Blackjack-v1"), resample=deal_again).sees_full_state


@pytest.mark.parametrize("resample", [misspelt, other_suit])
def test_a_resample_that_redraws_something_else_is_not_called_fair(resample):
    with pytest.warns(ForesightWarning, match="resample leaves that as it is.*full_state=False"):
        results = compare("Blackjack-v1", ["uct:steps=10"], resample=resample, episodes=2)
    assert results.summary[0]["sees_full_state"]


def test_a_fair_and_a_peeking_planner_share_a_table_with_a_recurrent_policy():
    agents = ["uct:steps=200,horizon=2,full_state=false", "uct:steps=200,horizon=2"]
    agents.append("recurrent-ppo:steps=16,n_envs=1,n_steps=16,batch_size=16")
    with pytest.warns(ForesightWarning):
        results = compare(
            lambda: gym.wrappers.TimeLimit(Safe(), 2), agents, episodes=12, training_seeds=1
        )
    blind, peeking, _ = rows = results.summary
    assert [row["sees_full_state"] for row in rows] == [False, True, False]
    assert blind["return"] < 0.85 < peeking["return"]


def test_alphazero_trains_by_a_fair_search(monkeypatch):
    searched, plan = [], Agent.plan
    monkeypatch.setattr(Agent, "plan", lambda a: searched.append(a.sees_full_state) or plan(a))
    train(TigerEnv, "alphazero", steps=3, full_state=False, hyperparameters={"simulations": 8})
    assert searched == [False] * 3
    with pytest.raises(ValueError, match="ppo takes no resample"):
        train(TigerEnv, "ppo", resample=print)


def test_the_order_that_a_deck_was_left_in_changes_no_decision():
    class Drawn(Safe):
        def __init__(self):
            self.deck = [0, 1, 2, 3]

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.np_random.shuffle(self.deck)
            self.code = self.deck[0]
            return 2, {}

    decisions = []
    for seed in range(3):
        env = Drawn()
        observation, _ = env.reset(seed=seed)
        agent = fair(env)
        agent.act(observation)
        decisions.append(agent.decision)
    assert decisions[0] == decisions[1] == decisions[2]


def test_the_end_of_an_episode_leaves_the_belief_as_it_was():
    env = Safe()
    agent = fair(env)
    play(env, agent, seed=0)
    assert not agent.belief.is_lost
