"""What AlphaZero learns of Connect Four and of Sailing. Needs the sb3 extra.

It takes about 25 minutes. The policies are kept in results/alphazero, and used again.
"""

import functools
import runpy
import time
from pathlib import Path

from matches import match

from mcts_gym import make_env
from mcts_gym.experiments import compare, guided, load_policy, train
from mcts_gym.planners import UCT, Gumbel

FOLDER = Path("results/alphazero")
CONNECT_FOUR = runpy.run_path(Path(__file__).parents[1] / "examples/connect_four.py")["model"]
GAMES = 400


def trained(name, env, algorithm, steps):
    path, started = FOLDER / f"{name}.zip", time.perf_counter()
    if not path.exists():
        train(env, algorithm, steps=steps, out=path)
        print(f"{name}: trained in {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)
    return load_policy(path)


def connect_four():
    game = functools.partial(make_env, CONNECT_FOUR)
    policy = trained("connect-four", game, "alphazero", 220_000)
    advised = functools.partial(guided, policy=policy, env=game())
    play = functools.partial(match, model=CONNECT_FOUR, games=GAMES)
    for simulations in (100, 1_000, 10_000):
        ours, theirs = advised(UCT(simulations=100)), UCT(simulations=simulations)
        play(f"PUCT, 100 against {simulations:,}", ours=ours, theirs=theirs)
    play("PUCT, 5 ms each", ours=advised(UCT(seconds=0.005)), theirs=UCT(seconds=0.005))
    ours, theirs = advised(Gumbel(simulations=100)), UCT(simulations=100)
    play("Gumbel, 100 against 100", ours=ours, theirs=theirs)
    # Neither side has any chance in it, so the openings have to differ.
    gumbel, puct = (advised(kind(simulations=16)) for kind in (Gumbel, UCT))
    play("Gumbel against PUCT, 16 each", ours=gumbel, theirs=puct, games=1_000, opening=4)


def sailing():
    agents = {
        "optimal": "optimal",
        "AlphaZero": trained("sailing-alphazero", "Sailing-v0", "alphazero", 30_000),
        "PPO": trained("sailing-ppo", "Sailing-v0", "maskable-ppo", 300_000),
    }
    print(compare("Sailing-v0", agents, episodes=500, seed=2026))


if __name__ == "__main__":
    connect_four()
    sailing()
