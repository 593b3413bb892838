"""An episode's return and regret."""

from typing import Any

import gymnasium as gym

from mcts_gym.binding import bind, has_exact_model
from mcts_gym.exact.optimal_play import remembered_solution
from mcts_gym.exact.solution import enumerates_compiled
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.model.description import describe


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


def can_solve(env: Any) -> bool:
    if not has_exact_model(WrapperChain(env)):
        return False
    binding = bind(env)
    # Python could take minutes to find it too big.
    if not enumerates_compiled(describe(binding.model)):
        return False
    try:
        remembered_solution(binding.model, horizon=binding.steps_left())
    except ValueError:
        return False
    return True
