"""What an environment's wrappers mean for planning."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym

# Wrappers that watch an episode and change nothing in it. Subclasses may do more.
_PASSIVE = {
    "gymnasium": {
        *("HumanRendering", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
        *("RecordVideo", "RenderCollection"),
    },
    "stable_baselines3": {"Monitor"},
}
_AUTORESETS = {"gymnasium": {"Autoreset"}}
_RENDER_EFFECTS = {"gymnasium": {"AddWhiteNoise", "ObstructView"}}  # Of what is rendered.
_OBSERVATION_ONLY = {"gymnasium": {"FrameStackObservation", "TimeAwareObservation"}}
_PLAIN_STEPS = (
    gym.Wrapper.step,
    gym.ObservationWrapper.step,
    gym.RewardWrapper.step,
    gym.ActionWrapper.step,
)


def has_class_in(thing: Any, names_by_package: dict[str, set[str]]) -> bool:
    """Whether its class is one of these, without importing their packages."""
    kind = type(thing)
    return kind.__name__ in names_by_package.get(kind.__module__.split(".")[0], ())


def is_passive(wrapper: Any) -> bool:
    return has_class_in(wrapper, _PASSIVE)


def info_key_of(wrapper: Any) -> str | None:
    """What it adds to the info of an episode's last step."""
    is_monitor = has_class_in(wrapper, {"stable_baselines3": {"Monitor"}})
    return "episode" if is_monitor else vars(wrapper).get("_stats_key")


class WrapperChain:
    """An environment's layers, outermost first.

    Attributes:
        base: The unwrapped environment.
        layers: The wrappers that a plan must go through, and then the base.
        all_layers: Every wrapper, and then the base.
        left_out: The positions there of the wrappers that are not among `layers`.
        renders: Whether a wrapper makes its observations by rendering.
    """

    def __init__(self, env: gym.Env, skipped: Iterable[type] = ()) -> None:
        wrappers, skipped = list(_wrappers(env)), tuple(skipped)
        self.base: Any = env.unwrapped
        self.resets_itself = any(isinstance(each, gym.wrappers.Autoreset) for each in wrappers)
        self._order_enforcers = [
            each for each in wrappers if isinstance(each, gym.wrappers.OrderEnforcing)
        ]
        self._limits = [each for each in wrappers if isinstance(each, gym.wrappers.TimeLimit)]
        self.all_layers, self.renders = [*wrappers, self.base], False
        self.layers: list[Any] = []
        for wrapper in wrappers:
            # A wrapper with a step of its own may repeat actions or read `truncated`. Under one,
            # the limit is simulated; otherwise it is only a horizon, and states can recur.
            is_horizon = type(wrapper) is gym.wrappers.TimeLimit and all(
                type(outer).step in _PLAIN_STEPS or _only_observes(outer) for outer in self.layers
            )
            is_observed = self.renders and has_class_in(wrapper, _RENDER_EFFECTS)
            is_omissible = (
                is_passive(wrapper)
                or has_class_in(wrapper, _AUTORESETS)
                or has_class_in(wrapper, _RENDER_EFFECTS)
            )
            if is_observed or not (is_horizon or is_omissible or isinstance(wrapper, skipped)):
                self.layers.append(wrapper)
                self.renders |= _calls_render(wrapper)
        kept = set(map(id, self.layers))
        self.omitted = frozenset(at for at, each in enumerate(wrappers) if id(each) not in kept)
        self.changes_observations = bool(self.layers)
        self.changes_problem = not all(map(_only_observes, self.layers))
        self.layers.append(self.base)

    def steps_left(self) -> int | None:
        remaining = [
            limit._max_episode_steps - (limit._elapsed_steps or 0) for limit in self._limits
        ]
        return min(remaining, default=None)

    def awaits_first_reset(self) -> bool:
        return any(not enforcer.has_reset for enforcer in self._order_enforcers)

    def wrap_observation(self, observation: Any) -> Any:
        """What the outermost wrapper would make of one of the base's observations."""
        for wrapper in reversed(self.layers[:-1]):
            if type(wrapper).step is not gym.ObservationWrapper.step or hasattr(wrapper, "obs_rms"):
                raise ValueError(
                    f"{type(wrapper).__name__} makes observations depend on the past, so a policy "
                    "cannot be asked about other states. Leave that wrapper out, or pass "
                    "batch_size=32 to guided and clone=True to Agent."
                )
            observation = wrapper.observation(observation)
        return observation


def _wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _calls_render(wrapper: Any) -> bool:
    methods = [getattr(type(wrapper), name, None) for name in ("step", "observation")]
    functions = [each for each in (*methods, *vars(wrapper).values()) if inspect.isfunction(each)]
    return any("render" in each.__code__.co_names for each in functions)


def _only_observes(wrapper: Any) -> bool:
    if hasattr(wrapper, "action_masks"):
        return False
    plain = type(wrapper).step in (gym.Wrapper.step, gym.ObservationWrapper.step)
    return plain or has_class_in(wrapper, _OBSERVATION_ONLY)
