"""One suite for every registered environment and its model."""

import copy
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

import mcts_gym
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import describe
from mcts_gym.runtime.compiled_simulator import DefaultRules
from mcts_gym.runtime.planner import engine_for

pytestmark = pytest.mark.filterwarnings("error")

IDS = [name for name in gym.registry if name.startswith("mcts_gym/")]
CASES = [(name, {}) for name in IDS] + [
    ("mcts_gym/Sailing-v0", {"size": 2, "tack_delay": 0}),
    ("mcts_gym/PGame-v0", {"branching": 3, "depth": 3, "tree_seed": None, "seat": 1}),
    ("mcts_gym/BernoulliTree-v0", {"means": [[0.1, [0.3, 1, 0]], [0.2, 0.9], 0.4]}),
    ("mcts_gym/Clobber-v0", {"rows": 3, "columns": 4, "seat": 1}),
    ("mcts_gym/Amazons-v0", {"size": 6}),
]
every_case = pytest.mark.parametrize(("name", "options"), CASES)


def both_sides(name, options):
    env = gym.make(name, **options, **({} if "Sailing" in name else {"opponent": None})).unwrapped
    env.reset(seed=0)
    return env


def walk(env, seed, length=60):
    """Pairs of a state and a legal action, along a random episode."""
    rng, state = np.random.default_rng(seed), env.state
    for _ in range(length):
        if not (legal := env.model.legal_actions(state)):
            return
        action = legal[rng.integers(len(legal))]
        yield state, action
        state = env.model.sample(state, action, rng)[0]


def test_all_five_are_registered():
    assert len(IDS) == 5


@every_case
def test_passes_both_checkers(name, options):
    check_env(gym.make(name, **options).unwrapped)
    check_env_for_sb3(gym.make(name, **options))


@every_case
def test_step_is_sample(name, options):
    env = both_sides(name, options)
    assert isinstance(env.model, mcts_gym.Model)
    for seed, (state, action) in enumerate(list(walk(env, 1))):
        env.state, env.np_random = state, np.random.default_rng(seed)
        assert np.flatnonzero(env.action_masks()).tolist() == env.model.legal_actions(state)
        observation, reward, terminated, truncated, info = env.step(action)
        after, expected, ended = env.model.sample(state, action, np.random.default_rng(seed))
        assert (env.state, terminated, truncated) == (after, ended, False)
        assert reward == (-expected if options.get("seat") else expected)
        assert ended == (not env.model.legal_actions(after)) == (not info["action_mask"].any())
        assert observation in env.observation_space
        assert all(type(part) is int for part in after)


def draw_many(sim, state, action, states, rewards):
    for row in range(len(rewards)):
        after, rewards[row], _ = sim.step(state, action)
        for place in range(len(after)):
            states[row, place] = after[place]


@every_case
def test_python_and_compiled_samples_follow_transitions(name, options):
    env, rng, draws = both_sides(name, options), np.random.default_rng(2), 1000
    engine = engine_for(describe(env.model), env.state, rng, Heuristics())
    assert engine.compiled
    for state, action in list(walk(env, 3))[-4:]:
        exact = {(s, r): p for p, s, r, _ in env.model.transitions(state, action)}
        assert sum(exact.values()) == pytest.approx(1)
        states, rewards = np.zeros((draws, len(state)), np.int64), np.zeros(draws)
        engine.run(draw_many, engine.sim, state, action, states, rewards)
        compiled = zip(map(tuple, states.tolist()), rewards.tolist(), strict=True)
        python = (env.model.sample(state, action, rng)[:2] for _ in range(draws))
        for counts in (Counter(compiled), Counter(python)):
            assert set(counts) <= set(exact)
            assert {key: counts[key] / draws for key in exact} == pytest.approx(exact, abs=0.07)


@every_case
def test_the_rules_list_the_same_actions_as_the_model(name, options):
    env = both_sides(name, options)
    rules = env.model.rules
    action_at = getattr(rules, "action_at", DefaultRules().action_at)
    for state, _ in walk(env, 4, length=300):
        listed = [action_at(state, index) for index in range(rules.action_count(state))]
        assert sorted(listed) == env.model.legal_actions(state)
        assert len(listed) <= env.model.max_actions


@every_case
def test_observations_tell_states_apart(name, options):
    env = both_sides(name, options)
    states = {state for seed in range(10) for state, _ in walk(env, seed)}
    assert len({env.observe(state).tobytes() for state in states}) == len(states)


@every_case
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_alike(name, options, clone):
    env = gym.make(name, render_mode="human", **options)
    _, info = env.reset(seed=5)
    twin, action = clone(env), int(info["action_mask"].argmax())
    np.testing.assert_equal(twin.step(action), env.step(action))
    env.close()
    twin.close()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", IDS)
def test_sync_and_async_vectors_agree(name):
    runs = []
    for mode in ("sync", "async"):
        envs = gym.make_vec(name, 2, vectorization_mode=mode)
        _, info = envs.reset(seed=6)
        runs.append([])
        for _ in range(25):
            *result, info = envs.step(info["action_mask"].argmax(axis=1))
            runs[-1].append(result)
        envs.close()
    np.testing.assert_equal(*runs)


@every_case
def test_every_move_changes_the_rendering(name, options):
    for mode in ("ansi", "rgb_array"):
        env = gym.make(name, render_mode=mode, **options)
        _, info = env.reset(seed=7)
        before = env.render()
        env.step(int(info["action_mask"].argmax()))
        assert np.any(before != env.render())


@every_case
def test_bad_states_and_actions_are_refused(name, options):
    env = both_sides(name, options)
    for state in (None, (1.5,) * len(env.state), (-7,) * len(env.state), (2**70,) * len(env.state)):
        with pytest.raises(ValueError, match=r"impossible|whole numbers"):
            env.state = state
    with pytest.raises(ValueError, match="illegal"):
        env.model.sample(env.state, 10**6, np.random.default_rng(0))
    with pytest.raises(ValueError, match="whole number below"):
        env.step(-1)


@pytest.mark.filterwarnings("default")
def test_record_video(tmp_path):
    env = gym.make("mcts_gym/Sailing-v0", render_mode="rgb_array", max_episode_steps=3)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(1)
    env.close()
    assert next(tmp_path.rglob("*.mp4")).stat().st_size > 1000
