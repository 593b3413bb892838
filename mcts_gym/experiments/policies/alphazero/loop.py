"""AlphaZero: with PUCT in games, and otherwise as in "Policy improvement by planning with Gumbel".

Round by round, search plays with the network, and the network learns the search's improved policy
and the returns. Each round has a generator of its own, so a resumed training is the same training.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mcts_gym.agent import Agent
from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.policies.alphazero.learner import Learner
from mcts_gym.experiments.policies.alphazero.play import mean_return, play
from mcts_gym.experiments.policies.guidance import guide_parts
from mcts_gym.experiments.policies.observations import mask_of
from mcts_gym.experiments.policies.policy import Policy
from mcts_gym.experiments.policies.view import EnvView
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.rows import Row, write_csv
from mcts_gym.experiments.trials.fingerprint import as_json, key_of
from mcts_gym.experiments.trials.runner import seeded_globals
from mcts_gym.planners import UCT, Gumbel

SEARCH = Gumbel(simulations=48, noise=1.0)
GAME_SEARCH = UCT(simulations=100)  # It proves wins, so it finds tactics that the network lacks.
_LEARNING_RATE = 3e-3
_ROUNDS, _LEAST_MOVES, _MOST_MOVES = 100, 250, 2_000  # Moves of one round.
_MOST_TABULATED = 10_000  # A table lasts one round, in which a larger one would not pay.
_CHECKPOINTS, _MOST_ROUNDS_UNSAVED = 20, 10
FORMAT = 1
_TRIAL_STEPS = 200


class Checkpoint:
    def __init__(self, archive: Path, settings: str) -> None:
        self.path, self._settings = archive.with_suffix(".checkpoint.pt"), settings
        self._curve = archive.with_suffix(".curve.csv")

    def read(self, overwrite: bool) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        try:
            saved = torch.load(self.path, weights_only=True)
            found, settings = saved["format"], saved["settings"]
        except Exception as error:  # A damaged file fails in many ways.
            fault = f"cannot be read ({type(error).__name__})"
        else:
            if (found, settings) == (FORMAT, self._settings):
                return dict(saved)
            fault = (
                f"is from another training, of {settings}"
                if found == FORMAT
                else "was written by a later mcts_gym"
            )
        if overwrite:
            return None
        raise ValueError(
            f"{self.path} {fault}. Choose another --out, or pass --overwrite (overwrite=True) to "
            "start afresh."
        )

    def write(self, state: dict[str, Any]) -> None:
        """A kill at any moment leaves either the old files or the new."""
        unfinished = self.path.with_suffix(".partial")
        write_csv(unfinished, state["curve"]).replace(self._curve)
        torch.save({"format": FORMAT, "settings": self._settings, **state}, unfinished)
        unfinished.replace(self.path)


class AlphaZero:
    def __init__(
        self,
        make_env: Callable[[], Any],
        steps: int,
        seed: int,
        simulations: int | None = None,
        learning_rate: float = _LEARNING_RATE,
        **of_network: Any,
    ) -> None:
        self._env, self._test_env, self._steps, self._seed = make_env(), make_env(), steps, seed
        if isinstance(self._env.unwrapped, GameEnv):
            self._env.unwrapped.opponent, self._env.unwrapped.seat = None, 0
            self._test_env.unwrapped.opponent = self._test_env.unwrapped.opponent or "random"
        search = GAME_SEARCH if isinstance(self._env.unwrapped, GameEnv) else SEARCH
        self._search = dataclasses.replace(search, simulations=simulations or search.simulations)
        self._learner, self._curve = Learner(self._env, seed, **of_network), list[Row]()
        self._learning_rate = learning_rate
        self._view = EnvView(self._env)
        self._round = min(max(steps // _ROUNDS, _LEAST_MOVES), _MOST_MOVES)

    def resume(self, saved: dict[str, Any]) -> None:
        self._learner.restore(saved["learner"])
        self._curve = saved["curve"]

    def run(self, checkpoint: Checkpoint | None, advance: Callable[[int], None]) -> Policy:
        rounds = min(math.ceil(self._steps / self._round / _CHECKPOINTS), _MOST_ROUNDS_UNSAVED)
        advance(self._so_far("steps"))
        with self._env, self._test_env:
            while self._so_far("steps") < self._steps:
                self._curve.append(self._train_for(rounds * self._round, advance))
                if checkpoint:
                    row = self._curve[-1]
                    row["policy_return"] = mean_return(self._test_env, self._learner.policy)
                    checkpoint.write({"learner": self._learner.state(), "curve": self._curve})
        # Comparisons show this as the cost of training, so the search's calls belong in it.
        policy = self._learner.policy
        policy.num_timesteps = policy.model.num_timesteps = self._so_far("model_calls")
        return policy

    def _train_for(self, moves: int, advance: Callable[[int], None]) -> Row:
        done, calls, started = self._so_far("steps"), self._so_far("model_calls"), time.monotonic()
        end, returns, learner = min(done + moves, self._steps), list[float](), self._learner
        while done < end:
            rng, count = np.random.default_rng([self._seed, done]), min(self._round, end - done)
            planner = self._planner()
            played = play(Agent(self._env, planner, seed=rng), count, planner.discount, rng)
            learner.remember(played.examples, done + count)
            losses = learner.fit(count, self._learning_rate * (1 - done / self._steps), rng)
            done, calls, returns = (
                done + count,
                calls + played.model_calls,
                returns + played.returns,
            )
            advance(count)
        return {
            "steps": done,
            "model_calls": calls,
            "seconds": round(self._so_far("seconds") + time.monotonic() - started, 1),
            "search_return": float(np.mean(returns)) if returns else None,
            **losses,
        }

    def _planner(self) -> UCT | Gumbel:
        policy, roles = self._learner.policy, ["evaluator", "prior"]
        parts = guide_parts(policy, self._view, roles, most_tabulated=_MOST_TABULATED)
        return dataclasses.replace(self._search, discount=policy.model.gamma, **parts)

    def _so_far(self, column: str) -> Any:
        return self._curve[-1][column] if self._curve else 0


def problem_text(problem: Problem) -> str:
    """A function that makes an environment has no lasting name, so it is known by how it plays."""
    options = ", ".join(f"{n}={as_json(value)}" for n, value in sorted(problem.options.items()))
    options += "".join(f", {wrapper}" for wrapper in problem.wrappers)
    first, second = _trial(problem), _trial(problem)
    return f"{problem.name}({options}) [{key_of(first if first == second else first[0])[:8]}]"


def _trial(problem: Problem) -> list[str]:
    """The spaces, and what seeded random play earns."""
    rng, is_over = np.random.default_rng(0), True
    with seeded_globals(0), problem.make() as env:
        found = [f"{env.observation_space.shape} {env.action_space.n}"]
        for step in range(_TRIAL_STEPS):
            if is_over:
                observation, info = env.reset(seed=step)
            mask = mask_of(env, observation, info)
            action = rng.choice(env.action_space.n if mask is None else np.flatnonzero(mask))
            observation, reward, terminated, truncated, info = env.step(int(action))
            is_over = terminated or truncated
            found.append(f"{float(reward):.3g} {is_over}")
    return found
