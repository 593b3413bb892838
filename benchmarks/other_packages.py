"""Environments from other packages: is planning harmless, is the clone true, and is it fast?

Needs the dev extra, and then `pip install --no-deps -r benchmarks/other_packages.txt`.
Name environments to run only those.
"""

import hashlib
import multiprocessing
import os
import pickle
import random
import sys
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from other_environments import CASES
from timing import rates, ratio

from mcts_gym import Agent, CloneWarning, ForesightWarning
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.model.description import describe
from mcts_gym.planners import UCT

BRIEF = UCT(simulations=4, horizon=3)
EPISODE_STEPS, PREDICTED_STEPS = 30, 150
COLUMNS = ["environment", "unharmed", "error", "share", "bytes a state", "warns of"]


class Player:
    """Steps an environment of either library, with the same seeded random actions every time."""

    def __init__(self, case):
        self.case, self.env = case, case.make()
        self.is_game = hasattr(self.env, "agent_iter")

    def reset(self, seed):
        np.random.seed(seed)
        random.seed(seed)
        self.rng = np.random.default_rng(seed)
        result = self.env.reset(seed=seed)
        self.observation = self.env.last()[0] if self.is_game else result[0]
        return self.observation

    def draw(self):
        if self.is_game:
            mask = self.env.last()[4].get("action_mask")
            return int(self.rng.choice(np.flatnonzero(mask)))
        if legal := self.case.legal_actions:
            listed = legal(self.env.unwrapped)
            return listed[self.rng.integers(len(listed))]
        actions = ActionSet(self.env.action_space)
        return actions.to_env(actions.draw(self.rng))

    def step(self, action):
        result = self.env.step(action)
        result = self.env.last() if self.is_game else result
        self.observation, reward, terminated, truncated, _ = result
        return self.observation, reward, terminated or truncated

    def agent(self, planner):
        return Agent(self.env, planner, seed=0, clone=True, **self.case.options)


def two_episodes(case, agent_from):
    """A digest of all that is shown, with an agent that plans at every step from a given one."""
    player, digest, agent = Player(case), hashlib.sha256(), None
    for episode in range(2):
        observation = player.reset(episode + 1)
        digest.update(flat(observation).tobytes())
        for step in range(min(EPISODE_STEPS, case.steps // 10)):
            if agent is None and (episode, step) >= agent_from:
                agent = player.agent(BRIEF)
            if agent:
                agent.act(observation)
            observation, reward, ended = player.step(player.draw())
            digest.update(flat([observation, reward, ended]).tobytes())
            if ended:
                break
    assert agent or agent_from[0] == 2
    return digest.digest()


def is_unharmed(case):
    """With an agent from the start, and with one made in the middle of the second episode."""
    alone, *others = (two_episodes(case, start) for start in ((2, 0), (0, 0), (1, case.middle)))
    return all(each == alone for each in others)


def prediction_errors(case):
    """The clone is given the real step's luck, so that steps with chance can be compared too."""
    player, errors = Player(case), []
    agent, seeds = player.agent(BRIEF), iter(range(10**6))
    model, actions = agent.model, agent.model.legality.actions
    player.reset(next(seeds))
    for step in range(case.predicted_steps or PREDICTED_STEPS):
        state, action = agent.state, case.policy(player) if case.policy else player.draw()
        planned = actions.from_env(action)
        model.sample(
            state, describe(model).random_action(state, player.rng), player.rng
        )  # A detour.
        predicted, reward, _ = model.sample(state, planned, share_luck(player.env, step))
        share_luck(player.env, step)
        observation, real_reward, ended = player.step(actions.to_env(planned))
        if not (player.is_game and ended):
            errors.append(np.max(np.abs(flat(predicted.observation) - flat(observation))))
        if agent.is_exact and not player.is_game:
            errors[-1] = max(errors[-1], abs(reward - real_reward))
        if ended:
            player.reset(next(seeds))
    return errors


def share_luck(env, seed):
    """Point every NumPy generator in the real environment at one stream, and return its twin."""
    source = np.random.PCG64(seed)
    for node in ObjectGraph().add(env, ""):
        is_global = node.value is np.random.mtrand._rand
        if type(node.value) in (np.random.Generator, np.random.RandomState) and not is_global:
            node.value.__init__(source)
    np.random.seed(seed)
    return np.random.Generator(np.random.PCG64(seed))


def share_and_size(case):
    """Model steps a second over whole moves, copying and audit included, against a bare loop."""
    planned, bare = Player(case), Player(case)
    planner = UCT(steps=case.steps, horizon=20)
    agent = planned.agent(planner)

    def start(player, seed):
        player.reset(seed)
        for _ in range(case.skipped):
            if player.step(player.draw())[2]:
                raise RuntimeError("The episode ended too soon.")

    def plan(seed):
        steps = 0
        for _ in range(2):
            if planned.step(agent.act())[2]:
                start(planned, seed)
            steps += agent.decision.steps
        return steps

    start(planned, 0)
    start(bare, 0)
    script = None if bare.is_game or case.depends_on_state else [bare.draw() for _ in range(500)]

    def loop(seed):
        for step in range(2 * case.steps):
            if bare.step(script[step % 500] if script else bare.draw())[2]:
                bare.env.reset()
        return 2 * case.steps

    share = ratio(*rates({"planned": plan, "bare": loop}, rounds=7).values())
    return share, bytes_a_state(agent)


def bytes_a_state(agent, count=100):
    model, root, rng = agent.model, agent.state, np.random.default_rng(0)
    for _ in range(3):  # The clone learns what changes.
        model.sample(root, describe(model).random_action(root, rng), rng)
    tracemalloc.start()
    states = [
        model.sample(root, describe(model).random_action(root, rng), rng)[0] for _ in range(count)
    ]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held / len(states)


def flat(value):
    if isinstance(value, dict):
        value = [part for _, part in sorted(value.items())]
    if isinstance(value, list | tuple):
        return np.concatenate([flat(part) for part in value] or [[]])
    if isinstance(value, str) or value is None:
        return np.frombuffer(pickle.dumps(str(value)), np.uint8).astype(float)
    return np.asarray(value, float).ravel()


def measure(name):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Many of them print banners.
    case = CASES[name]
    warnings.simplefilter("ignore")
    Player(case)
    warnings.simplefilter("ignore")  # One package turns all warnings into errors on import.
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            Player(case).agent(BRIEF)
            unharmed = is_unharmed(case)
        except ValueError as refusal:
            return [name, f"refused: {refusal}"]
    names = {ForesightWarning: "foresight", CloneWarning: "inexact clone"}
    warned = sorted({names[each.category] for each in said if each.category in names})
    errors = prediction_errors(case)
    error = ", ".join(f"{each:.1g}" for each in np.quantile(errors, [0.5, 0.9, 1]))
    share, size = share_and_size(case)
    return [
        name,
        "yes" if unharmed else "NO",
        error if max(errors) else "0",
        f"{share:.0%}",
        f"{float(f'{size:.2g}'):,.0f}",
        ", ".join(warned),
    ]


if __name__ == "__main__":
    os.environ |= {"SDL_VIDEODRIVER": "dummy", "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    for name in [n for n in CASES if len(sys.argv) == 1 or any(a in n for a in sys.argv[1:])]:
        os.environ["PYTHONOPTIMIZE"] = "1" * ("Fetch" in name)  # Its assertions fail on MuJoCo 4.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row = process.submit(measure, name).result()
        print(f"| {' | '.join(row)} |", flush=True)
