"""Training by search."""

import csv
import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from mcts_gym import Agent, Decision, solve
from mcts_gym.experiments import compare, guided, load_policy, train
from mcts_gym.experiments.policies.alphazero import loop
from mcts_gym.experiments.policies.alphazero.play import SelfPlayStep, play, value_targets
from mcts_gym.experiments.policies.observations import mask_of
from mcts_gym.guidance.table import all_states
from mcts_gym.planners import UCT
from tests.toy_envs import Corridor, Scripted

GAME = {"branching": 3, "depth": 4, "tree_seed": 2}
train_game = functools.partial(train, "PGame", "alphazero", env_options=GAME)


@pytest.mark.long
def test_self_play_learns_both_seats(tmp_path):
    train_game(steps=1_500, out=tmp_path / "game")
    policy, env = load_policy(tmp_path / "game"), gym.make("mcts_gym/PGame-v0", **GAME)
    model, solution = env.unwrapped.model, solve(env.unwrapped.model)
    values, wrong = guided(UCT(), policy, env).evaluator.rows, [[], []]
    for state in all_states(model)[:13]:  # The first three moves.
        action = int(policy.predict(env.unwrapped.observe(state), deterministic=True)[0])
        if max(solution.regret(state, each) for each in range(3)) > 0:
            wrong[model.player(state)].append(solution.regret(state, action) > 0)
    assert [np.mean(seat) for seat in wrong] == [0, 0]
    assert values[:4] == pytest.approx([solution.value(s) for s in all_states(model)[:4]], abs=0.4)
    assert policy.num_timesteps > 1_500 * 10  # The search's calls count.


@pytest.mark.usefixtures("in_python")
@pytest.mark.long
def test_games_start_anywhere_and_a_solved_position_teaches_its_best_moves():
    env = gym.make("mcts_gym/PGame-v0", opponent=None, **GAME)
    model, solution = env.unwrapped.model, solve(env.unwrapped.model)
    states = {env.unwrapped.observe(state).tobytes(): state for state in all_states(model)[:40]}
    played = play(Agent(env, UCT(simulations=999), seed=0), 600, 1.0, np.random.default_rng(0))
    met = [states[seen.tobytes()] for seen in played.examples["observation"]]
    assert len(set(met)) > 35
    for state, policy in zip(met, played.examples["policy"], strict=True):
        assert policy.sum() == pytest.approx(1)
        assert all(solution.regret(state, action) == 0 for action in np.flatnonzero(policy))


@pytest.mark.long
def test_it_learns_to_sail_within_a_comparison():
    agents = {"learnt": "alphazero:steps=1000", "optimal": "optimal"}
    learnt, best = compare("Sailing", agents, env_options={"size": 3}, training_seeds=1).summary
    assert learnt["regret"] < 0.05 * -best["return"]


class DictCorridor(gym.ObservationWrapper):
    """It writes into the same arrays at every step, and one of them is the mask."""

    def __init__(self):
        super().__init__(Corridor(length=3))
        self.observation_space = spaces.Dict(
            place=spaces.MultiBinary(4), action_mask=spaces.MultiBinary(2)
        )
        self.seen = {"place": np.zeros(4, np.int8), "action_mask": np.ones(2, np.int8)}

    def observation(self, place):
        self.seen["place"][:], self.seen["action_mask"][0] = np.arange(4) == place, place != 1
        return dict(self.seen)


@pytest.mark.long
def test_on_a_clone_it_passes_up_a_small_reward(monkeypatch):
    monkeypatch.setattr(loop, "_MIN_ROUND_MOVES", 60)
    policy = train(DictCorridor, "alphazero", steps=480)
    assert compare(DictCorridor, [policy], episodes=1).summary[0]["return"] == 10
    places = [{"place": np.eye(4)[at], "action_mask": np.ones(2)} for at in range(3)]
    assert policy.assess(places)[0] == pytest.approx([10] * 3, abs=2)


def test_a_mask_is_found_in_an_observation():
    env = DictCorridor()
    env.reset()
    observation, *_, info = env.step(Corridor.RIGHT)
    assert list(mask_of(env, observation, info)) == [0, 1]


def test_value_targets():
    def move(mover, searched, reward, action=0):
        counts = {"visits": {}, "simulations": 1, "steps": 1, "stopped_by": ""}
        found = {"values": {0: searched + 1, 1: searched - 3}, "policy": {0: 0.6, 1: 0.2, 2: 0.2}}
        return SelfPlayStep(
            None, mover, Decision(action=0, value=0, **found, **counts), action, reward
        )

    episode = [move(1, 9.0, 1.0), move(-1, 5.0, 10.0)]
    assert value_targets(episode, True, 0.5) == pytest.approx([1 + (0.8 * 10 + 0.2 * 5) / 2, -10])
    assert value_targets(episode, False, 0.5) == pytest.approx([1 + 5 / 2, -5])
    assert value_targets([move(1, 9.0, 1.0, action=1)], True, 0.5) == pytest.approx([9])


def stopped_in_round(number, monkeypatch, start):
    rounds, play = iter(range(1, 99)), loop.play

    def play_or_die(*arguments):
        if next(rounds) == number:
            raise KeyboardInterrupt
        return play(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "play", play_or_die)
        with pytest.raises(KeyboardInterrupt):
            start()


@pytest.mark.usefixtures("in_python")
@pytest.mark.long
def test_a_resumed_training_is_the_same_training(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_MIN_ROUND_MOVES", 30)
    start = functools.partial(train, "CartPole-v1", "alphazero", steps=90, out=tmp_path / "pole")
    whole = train("CartPole-v1", "alphazero", steps=90).model.policy.state_dict()
    stopped_in_round(3, monkeypatch, start)
    stopped_in_round(1, monkeypatch, start)
    before = (tmp_path / "pole.curve.csv").read_text()
    resumed = start().model.policy.state_dict()
    assert all(torch.equal(resumed[name], whole[name]) for name in whole)
    curve = (tmp_path / "pole.curve.csv").read_text()
    assert curve.startswith(before)
    assert [row["steps"] for row in csv.DictReader(curve.splitlines())] == ["30", "60", "90"]
    assert {p.name for p in tmp_path.iterdir()} == {
        "pole.zip",
        "pole.vecnormalize.pkl",
        "pole.curve.csv",
    }


@pytest.mark.usefixtures("in_python")
def test_an_episode_goes_on_across_rounds(monkeypatch):
    def learn(length):
        def make():
            return Scripted(lambda env, _: reached.add(env.turn) or 0.0, length=length)

        train(make, "alphazero", steps=30, hyperparameters={"simulations": 2})

    monkeypatch.setattr(loop, "_MIN_ROUND_MOVES", 10)
    reached = set()
    learn(25)
    assert max(reached) >= 24
    with pytest.warns(UserWarning, match="No episode ended"):
        learn(99)


def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path, monkeypatch):
    out, checkpoint = tmp_path / "game", tmp_path / "game.checkpoint.pt"
    stopped_in_round(2, monkeypatch, lambda: train_game(steps=np.int64(300), out=out))
    saved = checkpoint.read_bytes()
    with pytest.raises(ValueError, match=r"another training, of .*steps=300, seed=0"):
        train_game(steps=300, seed=1, out=out)
    assert checkpoint.read_bytes() == saved
    checkpoint.write_bytes(saved[:999])
    with pytest.raises(ValueError, match=r"cannot be read.*--overwrite"):
        train_game(steps=300, out=out)
    assert train_game(steps=1, out=out, overwrite=True).num_timesteps > 0


def test_spaces_that_are_refused():
    with pytest.raises(ValueError, match="FlattenObservation"):
        train("Blackjack-v1", "alphazero")
    with pytest.raises(ValueError, match="alphazero needs Discrete actions"):
        train("Pendulum-v1", "alphazero")


def test_functions_of_one_name_are_told_apart_by_their_play(tmp_path, monkeypatch):
    def start(sign):
        paid = lambda: gym.wrappers.TransformReward(Corridor(), lambda r: sign * r)  # noqa: E731
        return train(paid, "alphazero", steps=4, out=tmp_path / "net")

    monkeypatch.setattr(loop, "_MIN_ROUND_MOVES", 2)
    stopped_in_round(2, monkeypatch, lambda: start(1))
    with pytest.raises(ValueError, match="another training"):
        start(-1)
    start(1)
