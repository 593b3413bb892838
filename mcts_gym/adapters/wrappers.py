"""What an environment's wrappers mean for planning."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

# Wrappers that watch an episode and change nothing in it. Subclasses may do more.
_ONLOOKERS = {
    "gymnasium": {
        *("Autoreset", "HumanRendering", "OrderEnforcing", "PassiveEnvChecker", "RecordVideo"),
        *("RecordEpisodeStatistics", "RenderCollection", "AddWhiteNoise", "ObstructView"),
    },
    "stable_baselines3": {"Monitor"},
}
_OBSERVATION_ONLY = {"gymnasium": {"FrameStackObservation", "TimeAwareObservation"}}
_PLAIN_STEPS = (
    gym.Wrapper.step,
    gym.ObservationWrapper.step,
    gym.RewardWrapper.step,
    gym.ActionWrapper.step,
)


def is_among(thing: Any, names_by_package: dict[str, set[str]]) -> bool:
    """Whether its class is one of these, without importing their packages."""
    kind = type(thing)
    return kind.__name__ in names_by_package.get(kind.__module__.split(".")[0], ())


class Chain:
    """An environment's layers, outermost first.

    Attributes:
        base: The unwrapped environment.
        layers: The wrappers that a plan must go through, and then the base.
        bypassed: Each other wrapper, with the position of the next layer inside it.
    """

    def __init__(self, env: gym.Env, skipped: tuple[type, ...] = ()) -> None:
        wrappers = list(_wrappers(env))
        self.base: Any = env.unwrapped
        self.resets_itself = any(isinstance(each, gym.wrappers.Autoreset) for each in wrappers)
        self._guards = [each for each in wrappers if isinstance(each, gym.wrappers.OrderEnforcing)]
        self._limits = [each for each in wrappers if isinstance(each, gym.wrappers.TimeLimit)]
        self.layers: list[Any] = []
        self.bypassed: list[tuple[Any, int]] = []
        for wrapper in wrappers:
            # A wrapper with a step of its own may repeat actions or read `truncated`. Under one,
            # the limit is simulated; otherwise it is only a horizon, and states can recur.
            is_horizon = type(wrapper) is gym.wrappers.TimeLimit and all(
                type(outer).step in _PLAIN_STEPS or _only_observes(outer) for outer in self.layers
            )
            if not (is_horizon or is_among(wrapper, _ONLOOKERS) or isinstance(wrapper, skipped)):
                self.layers.append(wrapper)
            else:
                self.bypassed.append((wrapper, len(self.layers)))
        self.changes_observations = bool(self.layers)
        self.changes_problem = not all(map(_only_observes, self.layers))
        self.layers.append(self.base)

    def steps_left(self) -> int | None:
        lefts = [limit._max_episode_steps - (limit._elapsed_steps or 0) for limit in self._limits]
        return min(lefts, default=None)

    def awaits_first_reset(self) -> bool:
        return any(not guard.has_reset for guard in self._guards)

    def wrap_observation(self, observation: Any) -> Any:
        """What the outermost wrapper would make of one of the base's observations."""
        for wrapper in reversed(self.layers[:-1]):
            if type(wrapper).step is not gym.ObservationWrapper.step or hasattr(wrapper, "obs_rms"):
                raise ValueError(
                    f"{type(wrapper).__name__} makes observations depend on the past, so a policy "
                    "cannot be asked about other states. Guide the search without that wrapper."
                )
            observation = wrapper.observation(observation)
        return observation


def _wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _only_observes(wrapper: Any) -> bool:
    if hasattr(wrapper, "action_masks"):
        return False
    plain = type(wrapper).step in (gym.Wrapper.step, gym.ObservationWrapper.step)
    return plain or is_among(wrapper, _OBSERVATION_ONLY)
