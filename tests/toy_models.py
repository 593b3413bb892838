"""Small models with known answers, written as a user would write them."""

from mcts_gym.envs import SailingModel


class Scripted:
    """`moves[state][action]` is (next state, reward), or a list of (chance, next state, reward).

    A state with no entry is terminal.
    """

    def __init__(self, moves, scale=1.0):
        self.moves, self.scale, self.calls = moves, scale, 0

    def legal_actions(self, state):
        return list(self.moves.get(state, ()))

    def transitions(self, state, action):
        outcomes = self.moves[state][action]
        outcomes = outcomes if isinstance(outcomes, list) else [(1.0, *outcomes)]
        return [(p, to, reward * self.scale, to not in self.moves) for p, to, reward in outcomes]

    def sample(self, state, action, rng):
        self.calls += 1
        outcomes = self.transitions(state, action)
        draw = rng.random() if len(outcomes) > 1 else 0.0
        for outcome in outcomes:
            draw -= outcome[0]
            if draw < 0:
                break
        return outcome[1:]


class ScriptedGame(Scripted):
    """States named "min..." belong to player 1."""

    def player(self, state):
        return int(state.startswith("min"))


class Chain:
    """One action, a reward of 1 a step, and an end after `length` steps, or never."""

    def __init__(self, length=None):
        self.length = length

    def legal_actions(self, state):
        return [] if state == self.length else ["on"]

    def sample(self, state, action, rng):
        return state + 1, 1.0, state + 1 == self.length


class Maze:
    """A corridor that winds through a grid of 9 by 9. Each action moves by its own numbers."""

    def __init__(self, step_reward=-1, last_reward=-1, goal=(8, 8)):
        self.step_reward, self.last_reward, self.goal = step_reward, last_reward, goal

    def legal_actions(self, state):
        return [] if state == self.goal else [(0, 1), (1, 0), (0, -1), (-1, 0)]

    def sample(self, state, action, rng):
        x, y = state[0] + action[0], state[1] + action[1]
        is_free = 0 <= x < 9 and 0 <= y < 9 and (y not in (2, 5) or x == (8 if y == 2 else 0))
        after = (x, y) if is_free else state
        return (
            after,
            self.last_reward if after == self.goal else self.step_reward,
            after == self.goal,
        )


class TicTacToe:
    LINES = ((0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6))
    return_range = (-1, 1)

    def player(self, board):
        return board.count("x") - board.count("o")

    def won(self, board):
        return any(board[a] == board[b] == board[c] != "." for a, b, c in self.LINES)

    def legal_actions(self, board):
        return [] if self.won(board) else [cell for cell in range(9) if board[cell] == "."]

    def sample(self, board, cell, rng):
        player = self.player(board)
        board = board[:cell] + "xo"[player] + board[cell + 1 :]
        return board, (1 - 2 * player) * self.won(board), not self.legal_actions(board)


class Uncompiled:
    """Any model, hidden behind the plain protocol, with its calls counted."""

    def __init__(self, model):
        self.model, self.calls = model, 0
        self.legal_actions, self.transitions = model.legal_actions, model.transitions
        self.return_range, self.max_actions = model.return_range, model.max_actions
        if not isinstance(model, SailingModel):
            self.player = model.player

    def sample(self, state, action, rng):
        self.calls += 1
        return self.model.sample(state, action, rng)


GAMBLE = {"start": {"sure": ("end", 0.5), "gamble": [(0.3, "end", 1.0), (0.7, "end", 0.0)]}}
ONE_TWO_FOUR = {"a": {"on": ("b", 1)}, "b": {"on": ("c", 2)}, "c": {"on": ("end", 4)}}
