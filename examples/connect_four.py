"""Connect Four on an array board: one set of rules, for compiled search and as an environment."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from mcts_gym import Agent, CompiledModel, make_env
from mcts_gym.planners import UCT

ROWS, COLUMNS = 6, 7


class Position(NamedTuple):
    board: np.ndarray  # Row 0 is the top. The first player's discs are 1, the second's -1.
    player: int
    is_won: bool


class ConnectFour(NamedTuple):
    def player(self, state):
        return state.player

    def action_count(self, state):
        count = 0
        for column in range(COLUMNS):
            count += state.board[0, column] == 0
        return 0 if state.is_won else count

    def action_at(self, state, index):
        for column in range(COLUMNS):
            if state.board[0, column] == 0:
                if index == 0:
                    break
                index -= 1
        return column

    def run_length(self, board, row, column, down, right):
        """How many discs like this one follow it in one direction."""
        disc, length = board[row, column], 0
        row, column = row + down, column + right
        while 0 <= row < ROWS and 0 <= column < COLUMNS and board[row, column] == disc:
            row, column, length = row + down, column + right, length + 1
        return length

    def step(self, state, column, rng):
        board, row, disc = state.board, ROWS - 1, 1 - 2 * state.player
        while board[row, column] != 0:
            row -= 1
        board[row, column] = disc  # The board is this call's own copy.
        for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
            ahead = self.run_length(board, row, column, down, right)
            if ahead + self.run_length(board, row, column, -down, -right) >= 3:
                return Position(board, 1 - state.player, True), float(disc), True
        return Position(board, 1 - state.player, False), 0.0, board[0].all()

    def observe(self, state):
        """For the player to move, whose discs are 1."""
        return state.board.ravel() * (1 - 2 * state.player)


def show(state):
    return "\n".join(" ".join(".XO"[disc] for disc in row) for row in state.board)


model = CompiledModel(
    ConnectFour(),
    initial_state=Position(np.zeros((ROWS, COLUMNS), np.int8), 0, False),
    action_space=Discrete(COLUMNS),
    return_range=(-1, 1),
)

if __name__ == "__main__":
    env = make_env(model, opponent=UCT(simulations=100), render=show, render_mode="ansi")
    agent = Agent(env, UCT(simulations=20_000), seed=0)
    observation, info = env.reset(seed=0)
    terminated = False
    while not terminated:
        observation, reward, terminated, truncated, info = env.step(agent.act(observation))
    print(f"{env.render()}\nX, with 20,000 simulations a move against 100, scores {reward:g}.")
