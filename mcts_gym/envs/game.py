"""Games as environments: one seat for the caller, and the others for an opponent."""

from typing import Any

from mcts_gym.arguments import check_choice, check_int
from mcts_gym.envs.base import EpisodeEnv, ModelEnv
from mcts_gym.exact.solution import OptimalPlay, remembered_solution
from mcts_gym.model.description import describe
from mcts_gym.model.information_sets import InformationSets
from mcts_gym.model.protocol import State, checked_rewards
from mcts_gym.runtime.planner import Planner

Opponent = str | Planner | None
_MOST_DEALS = 100


class GameEnv(ModelEnv):
    """A game whose `step` plays the caller's move and the opponent's, and pays the caller's seat.

    An illegal action forfeits: the game ends with the worst result for whoever chose it.
    """

    _pays_each, _player_count = False, 2  # As in an environment that an earlier release pickled.

    def __init__(
        self,
        model: Any,
        actions: int,
        features: int,
        opponent: Opponent,
        seat: int,
        render_mode: str | None,
    ) -> None:
        super().__init__(model, actions, features, render_mode)
        description = describe(model)
        self.seat = check_int("seat", seat, 0, description.player_count - 1)
        self._pays_each, self._player_count = description.pays_each_player, description.player_count
        if isinstance(opponent, str):
            check_choice("opponent", opponent, ["random", "optimal"])
        elif isinstance(opponent, type) or not isinstance(opponent, Planner | None):
            raise TypeError(
                f"opponent must be 'random', 'optimal', None or a planner such as "
                f"UCT(simulations=100), not {opponent!r}."
            )
        if opponent == "optimal":
            remembered_solution(model)
        self.opponent = opponent
        self._forfeited_by: int | None = None

    def _draw_start(self) -> State:
        return self.model.initial_state()

    def _move_to(self, state: State) -> None:
        super()._move_to(state)
        self._forfeited_by = None

    def _before_first_step(self, is_drawn: bool) -> None:
        """Let the opponent move. A game that is over before the caller's turn is dealt again."""
        for _ in range(_MOST_DEALS if is_drawn else 1):
            self._opponent_moves()
            if self._legal:
                return
            self.state = self._draw_start()
        self._end()
        raise ValueError(
            f"The opponent ended the game before seat {self.seat} could move. Take an earlier "
            "seat, or play all of them with opponent=None."
        )

    def _play(self, action: int) -> float:
        return self._for_seat(self._move(action)) + self._opponent_moves()

    def _opponent_moves(self) -> float:
        reward = 0.0
        while self.opponent and self._legal and self._mover() != self.seat:
            reward += self._for_seat(self._move(self._opponent_action()))
        return reward

    def _mover(self) -> int:
        player = self.model.player(self._state)
        is_valid = player in range(self._player_count)
        return int(player) if is_valid else describe(self.model).player_of(self._state)

    def _opponent_action(self) -> int:
        if self.opponent == "random":
            return int(self._legal[int(self.np_random.integers(len(self._legal)))])
        planner: Any = OptimalPlay() if self.opponent == "optimal" else self.opponent
        seed = int(self.np_random.integers(2**63))
        is_fair = self.opponent != "optimal" and describe(self.model).determinize
        model = InformationSets(self.model) if is_fair else self.model
        return int(planner.plan(model, self._state, seed=seed).action)

    def _penalise(self, action: int) -> float:
        self._forfeited_by = self.model.player(self._state)
        self._end()
        return self._for_seat(self.model.return_range[self._forfeited_by])

    def _for_seat(self, reward: Any) -> float:
        if self._pays_each:
            return checked_rewards(reward, self._player_count, "reward", self._state)[self.seat]
        if not isinstance(reward, float | int):
            return describe(self.model).rewards_of(reward, self._state, None)[self.seat]
        return float(-reward if self.seat else reward)

    def _info(self, illegal: bool) -> dict[str, Any]:
        return {**super()._info(illegal), "player": self.model.player(self._state)}

    def _status(self, names: tuple[str, str]) -> str:
        if self._forfeited_by is not None:
            return f"{names[self._forfeited_by]} forfeits by an illegal move"
        if self._legal:
            return f"{names[self.model.player(self._state)]} to move"
        return self._result() if self._events else "Game over"

    def _result(self) -> str:
        return f"Result {self._events[-1].reward:+g}"


def plays_all_seats(env: object) -> bool:
    """Return whether an unwrapped environment is a model of a game, with no opponent of its own."""
    is_ours = isinstance(env, EpisodeEnv) and describe(env.model).is_game
    return is_ours and getattr(env, "opponent", None) is None
