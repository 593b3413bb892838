"""Matches between two planners on a game's model."""

import time

import numpy as np

from mcts_gym.model.description import describe


def match(title, model, ours, theirs, games, opening=0):
    """Each opening of so many random moves is played from both seats. A draw is half a point."""
    scores, seconds, moves = np.zeros((games // 2, 2)), np.zeros(2), np.zeros(2)
    for planner in (ours, theirs):
        planner.plan(model, model.initial_state())  # Compiles.
    for pair, seat in np.ndindex(scores.shape):
        rng, state, ended = np.random.default_rng(pair), model.initial_state(), False
        for _ in range(opening):
            state, _, _ = model.sample(state, describe(model).random_action(state, rng), rng)
        while not ended:
            side, started = int(model.player(state) != seat), time.process_time()
            action = (ours, theirs)[side].plan(model, state, seed=rng).action
            seconds[side] += time.process_time() - started
            moves[side] += 1
            state, result, ended = model.sample(state, action, rng)
        scores[pair, seat] = (1 + result * (1 - 2 * seat)) / 2
    margin = 1.96 * scores.mean(axis=1).std(ddof=1) / len(scores) ** 0.5
    print(
        f"{title}: {scores.mean():.1%} ± {margin:.1%} of {games} games;",
        "{:.0%} moving first and {:.0%} second;".format(*scores.mean(axis=0)),
        "{:.2f} against {:.2f} ms a move".format(*1000 * seconds / moves),
        flush=True,
    )
