"""Playing one episode, or one game of a match."""

import itertools
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcts_gym.binding import bind
from mcts_gym.exact.solution import remembered_solution
from mcts_gym.experiments.problems.games import player_count, rewards_of_step, score_of
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.problems.wrappers import wrapped
from mcts_gym.experiments.rows import Row
from mcts_gym.experiments.running.players import Player, without_clone_warnings
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.experiments.trials.fingerprint import fingerprint, key_of
from mcts_gym.experiments.trials.runner import seeded_globals, seeded_user_generators
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action

MAX_EPISODE_STEPS = 100_000


def seeds_of(seed: int, episode: int) -> list[int]:
    """Return an episode's seeds for the environment, the global generators and two players."""
    return [int(word) for word in np.random.SeedSequence([seed, episode]).generate_state(4)]


class LiveEpisode:
    """An agent's episode, step by step. A policy plays inside any wrappers that it brings."""

    def __init__(
        self, problem: Problem, spec: AgentSpec, env: gym.Env, seed: int, with_regret: bool = False
    ) -> None:
        self.tracker = ReturnTracker(env, with_regret)
        self._outer = wrapped(self.tracker, spec.own_wrappers(problem))
        self.player = Player(spec, problem, env if spec.planner else self._outer, seed)

    def start(self, seed: int) -> None:
        self.observation, self._info = self._outer.reset(seed=seed)
        self.tracker.has_begun = True

    def step(self) -> Action:
        """Play one step, and return its action."""
        action = self.player.act(self.observation, self._info)
        self.observation, _, terminated, truncated, self._info = self._outer.step(action)
        # A policy's wrapper may end an episode that goes on, as Atari's does at each lost life.
        if (terminated or truncated) and not self.tracker.is_over:
            self.observation, self._info = self._outer.reset()
            self.player.reset()
        return action


def play_episode(
    problem: Problem, spec: AgentSpec, seed: int, number: int, with_regret: bool
) -> Row:
    """Play the episode of this number, which has the same seeds for every agent."""
    env_seed, global_seed, player_seed, _ = seeds_of(seed, number)
    with seeded_globals(0), problem.make() as env:
        with without_clone_warnings():
            episode = LiveEpisode(problem, spec, env, player_seed, with_regret)
        player, tracker = episode.player, episode.tracker
        with seeded_globals(global_seed), seeded_user_generators(player.user_code, player_seed):
            episode.start(env_seed)
            play = [fingerprint(episode.observation)]
            while not tracker.is_over:
                _check_length(player.decisions)
                play.append(f"{_as_text(episode.step())} {tracker.total}")
    if not np.isfinite(tracker.total):
        raise ValueError(f"The episode's return is {tracker.total}.")
    regret = tracker.regret if with_regret else None
    return {"return": tracker.total, "regret": regret, **_costs(player), "play": key_of(play)}


def play_game(problem: Problem, pair: tuple[AgentSpec, AgentSpec], seed: int, game: int) -> Row:
    """Play one game, and return the first agent's score and both agents' costs.

    Games 2i and 2i + 1 have the same start, with seats swapped.
    """
    env_seed, global_seed, *player_seeds = seeds_of(seed, game // 2)
    swapped = game % 2
    with seeded_globals(0), problem.make() as env:
        with without_clone_warnings():
            players = [Player(pair[at], problem, env, player_seeds[at] + swapped) for at in (0, 1)]
        seated = players[::-1] if swapped else players
        total, _, play = _play_seats(env, seated, env_seed, global_seed, player_seeds[swapped])
        score = score_of(env, total)
    opponent = {f"opponent_{name}": cost for name, cost in _costs(players[1]).items()}
    score = 1 - score if swapped else score
    return {"score": score, **_costs(players[0]), **opponent, "play": key_of(play)}


def play_deal(problem: Problem, specs: tuple[AgentSpec, ...], seed: int, deal: int) -> Row:
    """Play one start under every seating, and return each agent's mean return and its costs."""
    env_seed, global_seed, users_seed, players_seed = seeds_of(seed, deal)
    games: list[list[Row]] = [[] for _ in specs]
    plays = []
    with seeded_globals(0), problem.make() as example:
        seatings = seatings_of(len(specs), player_count(example))
    for seating in seatings:
        with seeded_globals(0), problem.make() as env:
            with without_clone_warnings():
                # A seat keeps its seed, so that what differs between seatings is the agents.
                seeds = enumerate(seating, players_seed)
                players = [Player(specs[agent], problem, env, own) for own, agent in seeds]
            _, returns, play = _play_seats(env, players, env_seed, global_seed, users_seed)
        for agent, player, returned in zip(seating, players, returns, strict=True):
            games[agent].append({"return": returned, **_costs(player)})
        plays.append(play)
    means = [{name: float(np.mean([g[name] for g in own])) for name in own[0]} for own in games]
    return {"agents": means, "play": key_of(plays)}


def seatings_of(agents: int, seats: int) -> list[tuple[int, ...]]:
    """Return every rotation of every group of agents. If they are too few, the last is repeated."""
    entered = [*range(agents), *[agents - 1] * (seats - agents)]
    groups = itertools.combinations(entered, seats)
    return [group[turn:] + group[:turn] for group in groups for turn in range(seats)]


def _play_seats(
    env: gym.Env, seated: list[Player], env_seed: int, global_seed: int, users_seed: int
) -> tuple[float, np.ndarray, list[str]]:
    """Play a game. Return the sum of its `step`'s rewards, each seat's return, and its moves."""
    user_code = [code for player in seated for code in player.user_code]
    with seeded_globals(global_seed), seeded_user_generators(user_code, users_seed):
        observation, info = env.reset(seed=env_seed)
        total, returns, ended, play = 0.0, np.zeros(len(seated)), False, [fingerprint(observation)]
        while not ended:
            _check_length(sum(player.decisions for player in seated))
            action = seated[info["player"]].act(observation, info)
            observation, reward, terminated, truncated, info = env.step(action)
            total, ended = total + float(reward), terminated or truncated
            returns += rewards_of_step(env)
            play.append(f"{_as_text(action)} {total}")
    return total, returns, play


def _as_text(action: Action) -> str:
    return repr(action.tolist() if isinstance(action, np.ndarray) else action)  # That is faster.


def _costs(player: Player) -> Row:
    return {name: getattr(player, name) for name in ("decisions", "model_calls", "seconds")}


def _check_length(decisions: int) -> None:
    if decisions >= MAX_EPISODE_STEPS:
        raise ValueError(f"No end after {MAX_EPISODE_STEPS:,} steps: set max_episode_steps.")


class ReturnTracker(gym.Wrapper):
    """One episode's return and regret, whatever the wrappers above it do to rewards and resets."""

    def __init__(self, env: gym.Env, with_regret: bool) -> None:
        super().__init__(env)
        self.total = self.regret = 0.0
        # Until the episode has begun, a reset starts it again. After that, a reset ends it.
        self.is_over = self.has_begun = False
        self._exact = bind(env) if with_regret else None

    def reset(self, **arguments: Any) -> tuple[object, dict]:
        self.is_over = self.has_begun
        if not self.has_begun:
            self.total = self.regret = 0.0
        return self.env.reset(**arguments)

    def step(self, action: Action) -> tuple[object, SupportsFloat, bool, bool, dict]:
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

    def _action_values(self) -> dict[Action, float]:
        """Return the optimal action values, from the side of the seat that is being paid."""
        if self._exact is None or self.is_over:
            return {}
        model, state = self._exact.model, self._exact.state()
        sign = -1 if describe(model).is_game and self.get_wrapper_attr("seat") else 1
        solution = remembered_solution(model, horizon=self._exact.steps_left())
        return {action: sign * value for action, value in solution.action_values(state).items()}
