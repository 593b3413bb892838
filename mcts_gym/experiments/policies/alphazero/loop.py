"""AlphaZero: with PUCT in games, and otherwise as in "Policy improvement by planning with Gumbel".

Round by round, search plays with the network, and the network learns the search's improved policy
and the returns. Each round has a generator of its own, so a resumed training is the same training.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.agent import Agent
from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.policies.alphazero.checkpoint import Checkpoint
from mcts_gym.experiments.policies.alphazero.learner import Learner
from mcts_gym.experiments.policies.alphazero.play import mean_return, play
from mcts_gym.experiments.policies.guidance import guide_parts
from mcts_gym.experiments.policies.networks.view import EnvView
from mcts_gym.experiments.policies.policy import Policy
from mcts_gym.experiments.results.files import Row
from mcts_gym.planners import UCT, Gumbel

SEARCH = Gumbel(simulations=48, noise=1.0)
GAME_SEARCH = UCT(simulations=100)  # It proves wins, so it finds tactics that the network lacks.
_LEARNING_RATE = 3e-3
_ROUNDS, _LEAST_MOVES, _MOST_MOVES = 100, 250, 2_000  # Moves of one round.
_MOST_TABULATED = 10_000  # A table lasts one round, in which a larger one would not pay.
_CHECKPOINTS, _MOST_ROUNDS_UNSAVED = 20, 10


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
