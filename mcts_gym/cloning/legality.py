"""Which actions are legal in a state of a cloned environment."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import gymnasium as gym
import numpy as np

from mcts_gym.cloning.errors import RefusalError
from mcts_gym.gym_tools.actions import MAX_LISTED, ActionSet
from mcts_gym.gym_tools.recorder import Info
from mcts_gym.gym_tools.wrappers import Layers
from mcts_gym.model.protocol import Action
from mcts_gym.options import LegalActions

Legal = Sequence[Action] | None  # None where there are too many to list, and they are drawn.

_MAX_LISTED_BY_MASK = 1_000_000
_MAX_REJECTIONS = 1_000
_PROBABILITY_OF_LIMIT = 0.9


class Legality:
    """The rule that all actions of a space are legal. Its methods are given the clone's layers."""

    needs_state_to_draw = False  # `draw` needs the clone to be in the state.
    has_seen_step_mask = False  # A step or a reset has returned a mask that cannot be asked for.
    is_all_unless_masked = False  # All actions are legal wherever a step returns no mask.

    def __init__(self, actions: ActionSet) -> None:
        self.actions = actions
        self.draws = actions.listed is None  # There are too many to list.

    @property
    def has_independent_entries(self) -> bool:
        """Whether each entry of a drawn action may take any legal value, whatever the others."""
        return not self.needs_state_to_draw

    def legal(self, layers: Layers, observation: object, info: Info | None) -> Legal:
        """Return the legal actions in the layers' present state, given what their step returned."""
        return self.actions.listed

    def draw(self, layers: Layers, legal: Legal, rng: np.random.Generator) -> Action:
        return self.actions.draw(rng, legal)

    def listed_by(self, info: Info) -> Legal:
        """Return the actions that the mask in a real step's info allows, if that settles them."""
        return None

    def expect_masks(self) -> None:
        """Prepare for masks, once a trial has seen one and before any planning."""


class UserLegality(Legality):
    """The actions that the user's function lists."""

    def __init__(self, actions: ActionSet, legal_actions: LegalActions) -> None:
        super().__init__(actions)
        self._legal_actions, self.draws = legal_actions, False

    def legal(self, layers: Layers, observation: object, info: Info | None) -> Legal:
        try:
            listed = self._legal_actions(layers[-1])
        except Exception as error:
            raise RefusalError(
                f"legal_actions raised {error!r}. It is given the unwrapped environment."
            ) from error
        if not isinstance(listed, Iterable) or isinstance(listed, Mapping):
            raise self._refusal(f"returned {listed!r}")
        actions = tuple(dict.fromkeys(map(self._checked, listed)))
        return tuple(sorted(actions)) if isinstance(listed, set | frozenset) else actions

    def _checked(self, given: object) -> Action:
        actions = self.actions
        try:
            action = actions.from_env(given)
        except (TypeError, ValueError, LookupError):
            raise self._refusal(f"listed {given!r}") from None
        if actions.is_discrete:
            is_member = action == given and action in (actions.listed or ())
        else:
            is_member = actions.space.contains(actions.to_env(action))
        if not is_member or isinstance(given, bool | np.bool_):  # A mask would pass for 0 and 1.
            raise self._refusal(f"listed {given!r}")
        return action

    def _refusal(self, fault: str) -> RefusalError:
        return RefusalError(
            f"legal_actions {fault}, but it must return a list of actions of {self.actions.space}. "
            "From a mask, np.flatnonzero(mask) makes one."
        )


class InnerLegality(Legality):
    """A rule of one layer, for which the action wrappers outside it translate actions."""

    def __init__(self, actions: ActionSet, sources: Layers, depth: int) -> None:
        super().__init__(actions)
        self._inner_space = sources[depth].action_space
        self.action_wrappers = [
            at
            for at, layer in enumerate(sources[:depth])
            if isinstance(layer, gym.ActionWrapper)
            and not isinstance(layer, gym.wrappers.StickyAction)
        ]

    @functools.cached_property
    def inner_actions(self) -> ActionSet:
        return ActionSet(self._inner_space) if self.action_wrappers else self.actions

    def translated(self, layers: Layers, action: Action) -> object:
        action = self.actions.to_env(action)
        for at in self.action_wrappers:
            action = getattr(layers[at], "action", lambda same: same)(action)  # It may be omitted.
        return action

    def first_allowed(self, draw: Callable[[], Action], allows: Callable[[Action], bool]) -> Action:
        for _ in range(_MAX_REJECTIONS):
            if allows(action := draw()):
                return action
        raise RefusalError(
            f"None of {_MAX_REJECTIONS:,} random actions was legal. List some that are, with "
            "Agent(env, planner, legal_actions=lambda env: [...])."
        )


class MaskLegality(InnerLegality):
    """A mask from ``action_masks()``, or an "action_mask" in the info or the observation."""

    def __init__(self, actions: ActionSet, sources: Layers) -> None:
        providers = [at for at, s in enumerate(sources) if callable(getattr(s, "action_masks", 0))]
        self._mask_provider = providers[0] if providers else None
        super().__init__(actions, sources, providers[0] if providers else len(sources) - 1)
        inner, outer = (getattr(sources[at], "observation_space", None) for at in (-1, 0))
        if not providers and _has_mask(inner) and not _has_mask(outer):
            raise RefusalError(
                "A wrapper hides the action_mask in this environment's observations. Give the "
                "environment an action_masks() method, or plan without that wrapper."
            )
        never_lists = actions.count > _MAX_LISTED_BY_MASK
        self.is_all_unless_masked = not providers and (actions.listed is not None or never_lists)
        if providers:
            self.expect_masks()

    def expect_masks(self) -> None:
        """List the actions if at all possible, since a mask may leave few of many."""
        self.draws &= bool(self.action_wrappers) or self.actions.count > _MAX_LISTED_BY_MASK
        self.needs_state_to_draw = bool(self.action_wrappers)

    def legal(self, layers: Layers, observation: object, info: Info | None) -> Legal:
        listed = self.actions.listed
        if self._mask_provider is not None:
            mask = layers[self._mask_provider].action_masks()
        elif info and "action_mask" in info:
            mask, self.has_seen_step_mask = info["action_mask"], True
        elif isinstance(observation, dict) and "action_mask" in observation:
            mask, self.has_seen_step_mask = observation["action_mask"], True
        else:
            mask = None
        if mask is None and (listed is not None or self.draws):
            return listed
        try:
            allowed = self.inner_actions.allowed_by(mask)
        except ValueError as error:
            raise RefusalError(*error.args) from None
        if not self.action_wrappers or listed is None:
            return allowed
        return tuple(action for action in listed if self._allows(layers, action, allowed))

    def listed_by(self, info: Info) -> Legal:
        mask = None if self.action_wrappers else info.get("action_mask")
        return None if mask is None else self.actions.allowed_by(mask)

    def draw(self, layers: Layers, legal: Legal, rng: np.random.Generator) -> Action:
        if not self.action_wrappers or legal is None or self.actions.listed is not None:
            return super().draw(layers, legal, rng)
        return self.first_allowed(
            lambda: self.actions.draw(rng), lambda action: self._allows(layers, action, legal)
        )

    def _allows(self, layers: Layers, action: Action, allowed: Sequence[Action]) -> bool:
        return self.inner_actions.from_env(self.translated(layers, action)) in allowed


def _has_mask(space: object) -> bool:
    return isinstance(space, gym.spaces.Dict) and "action_mask" in space.spaces


class RddlLegality(InnerLegality):
    """pyRDDLGym's limit on the fluents that leave their defaults, and its preconditions."""

    def __init__(self, actions: ActionSet, sources: Layers) -> None:
        super().__init__(actions, sources, len(sources) - 1)
        env, inner = sources[-1], self.inner_actions
        self._has_preconditions = bool(env.model.preconditions)
        indices = env.model.object_to_index
        no_op = env._noop_actions
        defaults = {name: indices[v] if isinstance(v, str) else v for name, v in no_op.items()}
        self._default = inner.from_env(defaults)
        # It declares a single real fluent as a Box of one entry, but takes only a scalar.
        boxes = (name for name, part in inner.space.items() if isinstance(part, gym.spaces.Box))
        inner.shapes = {name: np.shape(no_op[name]) for name in boxes}
        is_counted = [
            env.enforce_count_non_bool or env._action_ranges[name] == "bool"
            for name, space in inner.space.items()
            for _ in range(math.prod(space.shape))
        ]
        self._counted = list(itertools.compress(itertools.count(), is_counted))
        self._limit = int(min(env.max_allowed_actions, len(self._counted)))
        self._candidates = actions.listed if self.action_wrappers else self._within_limit()
        self.draws = self._candidates is None
        self.needs_state_to_draw = self._has_preconditions or bool(self.action_wrappers)

    @property
    def has_independent_entries(self) -> bool:
        return super().has_independent_entries and self._limit == len(self._counted)

    def legal(self, layers: Layers, observation: object, info: Info | None) -> Legal:
        if self._candidates is None or not self.needs_state_to_draw:
            return self._candidates
        return tuple(action for action in self._candidates if self._allows(layers, action))

    def draw(self, layers: Layers, legal: Legal, rng: np.random.Generator) -> Action:
        if legal is not None:
            return super().draw(layers, legal, rng)
        if not self.needs_state_to_draw:
            return self._draw_within_limit(rng, self._limit)
        # Where preconditions are tight, only actions that change few fluents meet them.
        limits = (self._limit >> tries // 4 for tries in itertools.count())
        return self.first_allowed(
            lambda: self._draw_within_limit(rng, next(limits) or min(self._limit, 1)),
            lambda action: self._allows(layers, action),
        )

    def _within_limit(self) -> tuple[Action, ...] | None:
        if None in self.actions.ranges:
            return None
        listed = tuple(itertools.islice(self._enumerate(), MAX_LISTED + 1))
        return listed if len(listed) <= MAX_LISTED else None

    def _enumerate(self) -> Iterator[Action]:
        ranges, default = self.actions.ranges, self._default
        values = [tuple(itertools.islice(each or (), MAX_LISTED + 2)) for each in ranges]
        for count in range(self._limit + 1):
            for changed in itertools.combinations(self._counted, count):
                parts = list(values)
                for at in self._counted:
                    others = (value for value in values[at] if value != default[at])
                    parts[at] = tuple(others) if at in changed else (default[at],)
                yield from itertools.product(*parts)

    def _draw_within_limit(self, rng: np.random.Generator, limit: int) -> Action:
        drawn = self.actions.draw(rng)
        if self.action_wrappers:
            return drawn
        # Mostly change as many fluents as allowed, or the few smaller actions would keep recurring.
        free = limit if rng.random() < _PROBABILITY_OF_LIMIT else rng.integers(limit + 1)
        action = list(drawn)
        for at in rng.permutation(self._counted)[free:]:
            action[at] = self._default[at]
        return tuple(action)

    def _allows(self, layers: Layers, action: Action) -> bool:
        env = layers[-1]
        sampler, fluents = env.sampler, env.sampler.subs
        sampler.subs = dict(fluents)  # Checking writes the action into it.
        try:
            prepared = sampler.prepare_actions_for_sim(self.translated(layers, action))
            sampler.check_default_action_count(prepared, env.enforce_count_non_bool)
            return bool(sampler.check_action_preconditions(prepared, silent=True))
        except Exception as error:
            if type(error).__name__ != "RDDLInvalidActionError":
                raise
            return False
        finally:
            sampler.subs = fluents


def legality_of(actions: ActionSet, layers: Layers, legal_actions: LegalActions | None) -> Legality:
    if legal_actions:
        return UserLegality(actions, legal_actions)
    is_rddl = any(cls.__module__ == "pyRDDLGym.core.env" for cls in type(layers[-1]).__mro__)
    return RddlLegality(actions, layers) if is_rddl else MaskLegality(actions, layers)
