"""pyRDDLGym's rules for actions, which its action space does not state."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcts_gym.adapters.actions import MOST_LISTED, ActionSet
from mcts_gym.adapters.legality import BehindWrappers, Offered
from mcts_gym.model.protocol import Action

_SHARE_AT_LIMIT = 0.9


def is_rddl(env: Any) -> bool:
    return any(cls.__module__ == "pyRDDLGym.core.env" for cls in type(env).__mro__)


class RddlLegality(BehindWrappers):
    """At most ``max_allowed_actions`` fluents leave their defaults, and preconditions hold."""

    def __init__(self, actions: ActionSet, sources: list[Any]) -> None:
        super().__init__(actions, sources, len(sources) - 1)
        env, inner = sources[-1], self.inner_actions
        self._has_preconditions = bool(env.model.preconditions)
        indices = env.model.object_to_index
        defaults = {
            n: indices[v] if isinstance(v, str) else v for n, v in env._noop_actions.items()
        }
        self._default = inner.of_env(defaults)
        is_counted = [
            env.enforce_count_non_bool or env._action_ranges[name] == "bool"
            for name, space in inner.space.items()
            for _ in range(math.prod(space.shape))
        ]
        self._counted = list(itertools.compress(itertools.count(), is_counted))
        self._limit = int(min(env.max_allowed_actions, len(self._counted)))
        self._candidates = actions.listed if self.translators else self._within_limit()
        self.draws = self._candidates is None
        self.asks_when_drawing = self._has_preconditions or bool(self.translators)

    @property
    def has_free_entries(self) -> bool:
        return super().has_free_entries and self._limit == len(self._counted)

    def offered(self, layers: list[Any], observation: Any, info: Any) -> Offered:
        if self._candidates is None or not self.asks_when_drawing:
            return self._candidates
        return tuple(action for action in self._candidates if self._allows(layers, action))

    def draw(self, layers: list[Any], offered: Offered, rng: np.random.Generator) -> Action:
        if offered is not None:
            return super().draw(layers, offered, rng)
        if not self.asks_when_drawing:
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
        listed = tuple(itertools.islice(self._enumerate(), MOST_LISTED + 1))
        return listed if len(listed) <= MOST_LISTED else None

    def _enumerate(self) -> Iterator[Action]:
        ranges, default = self.actions.ranges, self._default
        values = [tuple(itertools.islice(each or (), MOST_LISTED + 2)) for each in ranges]
        for count in range(self._limit + 1):
            for changed in itertools.combinations(self._counted, count):
                parts = list(values)
                for at in self._counted:
                    others = (
                        tuple(v for v in values[at] if v != default[at]) if at in changed else None
                    )
                    parts[at] = (default[at],) if others is None else others
                yield from itertools.product(*parts)

    def _draw_within_limit(self, rng: np.random.Generator, limit: int) -> Action:
        drawn = self.actions.draw(rng)
        if self.translators:
            return drawn
        # Mostly as many as may be: a search would meet the few smaller actions again and again.
        action, free = (
            list(drawn),
            limit if rng.random() < _SHARE_AT_LIMIT else rng.integers(limit + 1),
        )
        for at in rng.permutation(self._counted)[free:]:
            action[at] = self._default[at]
        return tuple(action)

    def _allows(self, layers: list[Any], action: Action) -> bool:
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
