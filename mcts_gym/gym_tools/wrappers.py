"""What an environment's wrappers mean for planning."""

import inspect
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from mcts_gym.gym_tools.recorder import InterceptedMethod

Layers = list[Any]  # An environment's wrappers, outermost first, and then the environment itself.

# Wrappers that watch an episode and change nothing in it. Subclasses may do more.
_PASSIVE = {
    "gymnasium": {
        *("HumanRendering", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
        *("RecordVideo", "RenderCollection"),
    },
    "minari": {"DataCollector"},
    "stable_baselines3": {"Monitor"},
}
_TIME_LIMITS = {"gymnasium": {"TimeLimit"}}
_AUTORESETS = {"gymnasium": {"Autoreset"}}
_RENDER_EFFECTS = {"gymnasium": {"AddWhiteNoise", "ObstructView"}}  # They alter what is rendered.
_OBSERVATION_ONLY = {"gymnasium": {"FrameStackObservation", "TimeAwareObservation"}}
_OBSERVING_STEPS = (gym.Wrapper.step, gym.ObservationWrapper.step)
_PLAIN_STEPS = (*_OBSERVING_STEPS, gym.RewardWrapper.step, gym.ActionWrapper.step)


def has_class_in(layer: Any, names_by_package: dict[str, set[str]]) -> bool:
    """Return whether a layer is one of these, and steps as they do. No package is imported."""
    kind = type(layer)
    is_listed = kind.__name__ in names_by_package.get(kind.__module__.split(".")[0], ())
    return is_listed and step_of(layer) is kind.step


def step_of(layer: Any) -> object:
    """Return the function that a layer steps by, which may have been set on the instance."""
    step = getattr(layer, "step", None)
    step = step.__wrapped__ if type(step) is InterceptedMethod else step
    return step.__func__ if inspect.ismethod(step) and step.__self__ is layer else step


def is_passive(wrapper: object) -> bool:
    return has_class_in(wrapper, _PASSIVE)


def info_key_of(wrapper: gym.Wrapper) -> str | None:
    """Return the key that a passive wrapper adds to the info of an episode's last step."""
    is_monitor = has_class_in(wrapper, {"stable_baselines3": {"Monitor"}})
    return "episode" if is_monitor else vars(wrapper).get("_stats_key")


class WrapperChain:
    """An environment's layers, outermost first, and which of them a plan needs.

    Attributes:
        base: The unwrapped environment.
        layers: The wrappers that a plan must go through, and then the base.
        all_layers: Every wrapper, and then the base.
        omitted: The positions in `all_layers` of the wrappers that are not among `layers`.
        renders: Whether a wrapper makes its observations by rendering.
    """

    def __init__(self, env: gym.Env, skipped: Iterable[type] = ()) -> None:
        self.base: Any = env.unwrapped
        wrappers, skipped = [], tuple(skipped)
        has_own_actions = getattr(env, "action_space", 0) != getattr(self.base, "action_space", 0)
        while env is not self.base:
            wrappers.append(env)
            # A layer that is no `Wrapper` does not say what it holds, so it is copied whole.
            env = env.env if isinstance(env, gym.Wrapper) else self.base
        self.resets_itself = any(isinstance(each, gym.wrappers.Autoreset) for each in wrappers)
        self._enforcers = [w for w in wrappers if isinstance(w, gym.wrappers.OrderEnforcing)]
        self._limits = [each for each in wrappers if isinstance(each, gym.wrappers.TimeLimit)]
        self.all_layers, self.renders = [*wrappers, self.base], False
        self.layers: Layers = []
        for wrapper in wrappers:
            # A wrapper with a step of its own may repeat actions or read `truncated`. Under one,
            # the limit is simulated; otherwise it is only a horizon, and states can recur.
            is_horizon = has_class_in(wrapper, _TIME_LIMITS) and all(
                step_of(outer) in _PLAIN_STEPS or _only_observes(outer) for outer in self.layers
            )
            is_effect = has_class_in(wrapper, _RENDER_EFFECTS)
            is_idle = is_effect or is_passive(wrapper) or has_class_in(wrapper, _AUTORESETS)
            is_omissible = is_horizon or is_idle or isinstance(wrapper, skipped)
            if (is_effect and self.renders) or not is_omissible:
                self.layers.append(wrapper)
                self.renders |= _calls_render(wrapper)
        kept = set(map(id, self.layers))
        self.omitted = frozenset(at for at, each in enumerate(wrappers) if id(each) not in kept)
        self.changes_observations = bool(self.layers)
        self.changes_problem = has_own_actions or not all(map(_only_observes, self.layers))
        self.layers.append(self.base)

    def steps_left(self) -> int | None:
        remaining = [each._max_episode_steps - (each._elapsed_steps or 0) for each in self._limits]
        return min(remaining, default=None)

    def time_limit(self) -> int | None:
        return min((each._max_episode_steps for each in self._limits), default=None)

    def awaits_first_reset(self) -> bool:
        return any(not enforcer.has_reset for enforcer in self._enforcers)


def _calls_render(wrapper: object) -> bool:
    methods = [getattr(type(wrapper), name, None) for name in ("step", "observation")]
    functions = [each for each in (*methods, *vars(wrapper).values()) if inspect.isfunction(each)]
    return any("render" in each.__code__.co_names for each in functions)


def _only_observes(wrapper: gym.Wrapper) -> bool:
    if hasattr(wrapper, "action_masks"):
        return False
    return step_of(wrapper) in _OBSERVING_STEPS or has_class_in(wrapper, _OBSERVATION_ONLY)


def reset_needed() -> gym.error.ResetNeeded:
    return gym.error.ResetNeeded("There is nothing to plan yet: call env.reset() first.")
