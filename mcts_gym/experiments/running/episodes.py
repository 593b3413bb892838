"""Playing one episode, or one game of a match."""

from typing import Any

import numpy as np

from mcts_gym.adapters.binding import Binding, Options, bind, has_exact_model
from mcts_gym.adapters.wrappers import Chain
from mcts_gym.core.model import is_game
from mcts_gym.exact.optimal_play import remembered_solution
from mcts_gym.exact.solution import enumerates_compiled
from mcts_gym.experiments.running.isolation import seeded_generators_of, seeded_globals
from mcts_gym.experiments.running.players import Player, warned_elsewhere
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.problem import Problem

MAX_EPISODE_STEPS = 100_000


def seeds_of(seed: int, episode: int) -> list[int]:
    """For the environment, the global generators and two players; the same for every agent."""
    return [int(word) for word in np.random.SeedSequence([seed, episode]).generate_state(4)]


def can_solve(env: Any) -> bool:
    if not has_exact_model(Chain(env)):
        return False
    binding = bind(env, Options())
    if not enumerates_compiled(binding.model):  # Python could take minutes to find it too big.
        return False
    try:
        remembered_solution(binding.model, horizon=binding.steps_left())
    except ValueError:
        return False
    return True


def play_episode(
    problem: Problem, entrant: Entrant, seed: int, episode: int, with_regret: bool
) -> dict[str, Any]:
    env_seed, global_seed, player_seed, _ = seeds_of(seed, episode)
    with seeded_globals(0), problem.make() as env:
        with warned_elsewhere():
            player = Player(entrant, problem, env, player_seed)
        referee = bind(env, Options()) if with_regret else None
        with seeded_globals(global_seed), seeded_generators_of(player.users_code, player_seed):
            observation, info = env.reset(seed=env_seed)
            total, regret, ended = 0.0, 0.0, False
            while not ended:
                if player.decisions == MAX_EPISODE_STEPS:
                    raise ValueError(
                        f"No end after {MAX_EPISODE_STEPS:,} steps: set max_episode_steps."
                    )
                action = player.act(observation, info)
                values = _action_values(referee, env) if referee else {}
                observation, reward, terminated, truncated, info = env.step(action)
                total, ended = total + float(reward), terminated or truncated
                if referee:
                    if action not in values:  # Illegal: what came of it stands for its value.
                        later = {} if ended else _action_values(referee, env)
                        regret += (
                            max(values.values()) - float(reward) - max(later.values(), default=0)
                        )
                    else:
                        regret += max(values.values()) - values[action]
    if not np.isfinite(total):
        raise ValueError(f"The episode's return is {total}.")
    return {"return": total, "regret": regret if referee else None, **_costs(player)}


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
                action = players[info["player"] ^ swapped].act(observation, info)
                observation, reward, terminated, truncated, info = env.step(action)
                total, ended = total + float(reward), terminated or truncated
        least, greatest = env.unwrapped.model.return_range
    score = (total - least) / (greatest - least)
    opponent = {f"opponent_{name}": cost for name, cost in _costs(players[1]).items()}
    return {"score": 1 - score if swapped else score, **_costs(players[0]), **opponent}


def _costs(player: Player) -> dict[str, Any]:
    return {
        "decisions": player.decisions,
        "model_calls": player.model_calls,
        "seconds": player.seconds,
    }


def _action_values(referee: Binding, env: Any) -> dict[Any, float]:
    """From the side of the seat that is being paid."""
    model = referee.model
    sign = -1 if is_game(model) and env.unwrapped.seat else 1
    values = remembered_solution(model, horizon=referee.steps_left()).action_values(referee.state())
    return {action: sign * value for action, value in values.items()}
