"""Playing one episode, or one game of a match."""

from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.binding import bind
from mcts_gym.exact.optimal_play import remembered_solution
from mcts_gym.experiments.problems.games import score_of
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.problems.wrappers import wrapped
from mcts_gym.experiments.running.players import Player, warned_elsewhere
from mcts_gym.experiments.spec.agents import Entrant
from mcts_gym.experiments.trials.runner import seeded_generators_of, seeded_globals
from mcts_gym.model.description import describe

MAX_EPISODE_STEPS = 100_000


def seeds_of(seed: int, episode: int) -> list[int]:
    """For the environment, the global generators and two players; the same for every agent."""
    return [int(word) for word in np.random.SeedSequence([seed, episode]).generate_state(4)]


class Episode:
    """An entrant's episode, step by step. A policy plays inside any wrappers that it brings."""

    def __init__(
        self, problem: Problem, entrant: Entrant, env: Any, seed: int, with_regret: bool = False
    ) -> None:
        self.score = Scorekeeper(env, with_regret)
        self._outer = wrapped(self.score, entrant.own_wrappers(problem))
        self.player = Player(entrant, problem, env if entrant.planner else self._outer, seed)

    def start(self, seed: int) -> None:
        self._observation, self._info = self._outer.reset(seed=seed)
        self.score.has_begun = True

    def step(self) -> Any:
        """Returns the action."""
        action = self.player.act(self._observation, self._info)
        self._observation, _, terminated, truncated, self._info = self._outer.step(action)
        if (terminated or truncated) and not self.score.is_over:  # As when Atari's loses a life.
            self._observation, self._info = self._outer.reset()
            self.player.forget()
        return action


def play_episode(
    problem: Problem, entrant: Entrant, seed: int, number: int, with_regret: bool
) -> dict[str, Any]:
    env_seed, global_seed, player_seed, _ = seeds_of(seed, number)
    with seeded_globals(0), problem.make() as env:
        with warned_elsewhere():
            episode = Episode(problem, entrant, env, player_seed, with_regret)
        player, score = episode.player, episode.score
        with seeded_globals(global_seed), seeded_generators_of(player.users_code, player_seed):
            episode.start(env_seed)
            while not score.is_over:
                _check_length(player.decisions)
                episode.step()
    if not np.isfinite(score.total):
        raise ValueError(f"The episode's return is {score.total}.")
    return {
        "return": score.total,
        "regret": score.regret if with_regret else None,
        **_costs(player),
    }


def play_game(
    problem: Problem, pair: tuple[Entrant, Entrant], seed: int, game: int
) -> dict[str, Any]:
    """Games 2i and 2i + 1 have the same start, with seats swapped. The score is the first's."""
    env_seed, global_seed, *player_seeds = seeds_of(seed, game // 2)
    swapped = game % 2
    with seeded_globals(0), problem.make() as env:
        with warned_elsewhere():
            players = [
                Player(e, problem, env, s + swapped)
                for e, s in zip(pair, player_seeds, strict=True)
            ]
        users_code = [code for player in players for code in player.users_code]
        with seeded_globals(global_seed), seeded_generators_of(users_code, player_seeds[swapped]):
            observation, info = env.reset(seed=env_seed)
            total, ended = 0.0, False
            while not ended:
                _check_length(sum(player.decisions for player in players))
                action = players[info["player"] ^ swapped].act(observation, info)
                observation, reward, terminated, truncated, info = env.step(action)
                total, ended = total + float(reward), terminated or truncated
        score = score_of(env, total)
    opponent = {f"opponent_{name}": cost for name, cost in _costs(players[1]).items()}
    return {"score": 1 - score if swapped else score, **_costs(players[0]), **opponent}


def _costs(player: Player) -> dict[str, Any]:
    return {
        "decisions": player.decisions,
        "model_calls": player.model_calls,
        "seconds": player.seconds,
    }


def _check_length(decisions: int) -> None:
    if decisions >= MAX_EPISODE_STEPS:
        raise ValueError(f"No end after {MAX_EPISODE_STEPS:,} steps: set max_episode_steps.")


class Scorekeeper(gym.Wrapper):
    """Of one episode, whatever the wrappers above it make of rewards and resets.

    Attributes:
        has_begun: Until this is set, a reset starts the episode again. After that, one ends it.
    """

    def __init__(self, env: gym.Env, with_regret: bool) -> None:
        super().__init__(env)
        self.total = self.regret = 0.0
        self.is_over = self.has_begun = False
        self._referee = bind(env) if with_regret else None

    def reset(self, **arguments: Any) -> Any:
        self.is_over = self.has_begun
        if not self.has_begun:
            self.total = self.regret = 0.0
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        if self.is_over:
            return self.env.step(action)
        values = self._action_values()
        _, reward, terminated, truncated, _ = result = self.env.step(action)
        self.total, self.is_over = self.total + float(reward), bool(terminated or truncated)
        if values and action in values:
            self.regret += max(values.values()) - values[action]
        elif values:  # The action is illegal, so what came of it stands for its value.
            later = max(self._action_values().values(), default=0)
            self.regret += max(values.values()) - float(reward) - later
        return result

    def _action_values(self) -> dict[Any, float]:
        """From the side of the seat that is being paid."""
        if self._referee is None or self.is_over:
            return {}
        model, state = self._referee.model, self._referee.state()
        sign = -1 if describe(model).is_game and self.get_wrapper_attr("seat") else 1
        solution = remembered_solution(model, horizon=self._referee.steps_left())
        return {action: sign * value for action, value in solution.action_values(state).items()}
