"""An action space as a model's hashable actions."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mcts_gym.introspect.libraries import warn
from mcts_gym.model.boxes import USUAL_SIZE, BoxPoints, has_limits
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.wrappers import MaskedModel

MAX_LISTED = 4_096
_LEAF_SPACES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Box)

Denormaliser = Callable[[list[float]], Sequence[float]]


class ActionProduct(Sequence[Action]):
    """Every way to take one value for each part of an action, computed on demand."""

    def __init__(self, parts: Sequence[Sequence[int] | None]) -> None:
        self.parts = tuple(parts)  # None for a part that is continuous.

    def __len__(self) -> int:
        return math.prod(len(values or ()) for values in self.parts)

    def __bool__(self) -> bool:
        return all(values is None or values for values in self.parts)

    def __getitem__(self, index: Any) -> Action:
        if not 0 <= index < len(self):
            raise IndexError(index)
        chosen = []
        for values in reversed(self.parts):
            index, at = divmod(index, len(values or ()))
            chosen.append((values or ())[at])
        return tuple(reversed(chosen))

    def __contains__(self, action: Any) -> bool:
        pairs = zip(action, self.parts, strict=True)
        return all(values is None or value in values for value, values in pairs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ActionProduct) and self.parts == other.parts

    def __repr__(self) -> str:
        return " × ".join("any" if values is None else str(list(values)) for values in self.parts)


class ActionSet:
    """The actions of a space: numbers for `Discrete`, and otherwise flat tuples.

    Attributes:
        ranges: The values of each entry of that tuple; None where it is continuous.
        count: How many actions there are, which may be infinite.
        listed: Every action, or None if they are continuous or too many and must be drawn.
        shapes: For parts of a `Dict`, the shapes that the environment takes instead of the space's.
    """

    def __init__(self, space: Any) -> None:
        self.space, self.is_discrete = space, isinstance(space, spaces.Discrete)
        self._samplers = list(map(_sampler, _leaves(space)))
        self._is_array, self._form = _parts_of(space) is None, (space.dtype, space.shape)
        self.ranges = [values for leaf in _leaves(space) for values in _ranges(leaf)]
        is_continuous = None in self.ranges or isinstance(space, spaces.Box)
        self.count = math.inf if is_continuous else math.prod(map(len, filter(None, self.ranges)))
        self._box = BoxPoints(space) if self._is_array and None in self.ranges else None
        self._unusual_boxes = list(_unusual_boxes(space))
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.listed: Sequence[Action] | None = None
        if self.is_discrete:
            self.listed = self.ranges[0]
        elif self.count <= MAX_LISTED:
            self.listed = tuple(itertools.product(*filter(None, self.ranges)))

    def to_env(self, action: Action) -> Any:
        """Return a model's action in the form that ``env.step`` takes."""
        if self.is_discrete:
            return action
        if self._is_array:
            dtype, shape = self._form
            flat = np.array(action, dtype)
            return flat if flat.shape == shape else flat.reshape(shape)
        assembled: Any = _assemble(self.space, iter(action))
        for name, shape in self.shapes.items():
            assembled[name] = assembled[name].reshape(shape)[()]
        return assembled

    def from_env(self, action: Any) -> Action:
        """Return an environment's action in the model's form."""
        return int(action) if self.is_discrete else tuple(_flatten(self.space, action))

    def placeholder(self) -> Action:
        """Return some action, for a step that is going to be ignored."""
        return self.draw(np.random.default_rng(0))

    def allowed_by(self, mask: object) -> Sequence[Action]:
        """Return what a mask allows. It has an entry for each value, flat or part by part."""
        flat = _flat_mask(self.space, mask)
        if len(flat) != (size := sum(len(values or ()) for values in self.ranges)):
            raise ValueError(f"A mask for {self.space} has {size} entries, not {len(flat)}.")
        entries = iter(flat)
        parts = [values and tuple(itertools.compress(values, entries)) for values in self.ranges]
        if self.is_discrete:
            return parts[0] or ()
        choices = ActionProduct(parts)
        if not choices:
            return ()
        return choices if self.listed is None else tuple(itertools.product(*filter(None, parts)))

    def draw(self, rng: np.random.Generator, among: Sequence[Action] | None = None) -> Action:
        """Draw an action, from `among` if that is given."""
        if among is not None and type(among) is not ActionProduct:
            return among[int(rng.integers(len(among)))]
        if self._box:
            return self._box.draw(rng)
        drawn = [value for sampler in self._samplers for value in sampler(rng)]
        for at, values in enumerate(among.parts if among is not None else ()):
            if values is not None and drawn[at] not in values:
                drawn[at] = values[int(rng.integers(len(values)))]
        return drawn[0] if self.is_discrete else tuple(drawn)

    def from_normalised(
        self, normalised: Sequence[float], among: ActionProduct | None = None
    ) -> Action:
        """Return the action whose entries, scaled to run from 0 to 1, are given."""
        if self._box:
            return self._box.point(normalised)
        remaining = iter(normalised)
        entries = [
            value
            for size, denormalise in self._denormalisers
            for value in denormalise(list(itertools.islice(remaining, size)))
        ]
        for at, values in enumerate(among.parts if among is not None else self.ranges):
            if values is not None:
                entries[at] = values[min(int(normalised[at] * len(values)), len(values) - 1)]
        return tuple(entries)

    @property
    def converts_rows(self) -> bool:
        """Whether `rows_to_env` works: if actions are listed, or are points of an ordinary box."""
        return self.listed is not None or bool(self._box and self._box.is_plain)

    def rows_to_env(self, normalised: np.ndarray) -> Iterable[Any]:
        """Return what ``env.step`` takes for each row of normalised entries."""
        if self.listed is None:
            assert self._box is not None
            return self._box.plain_points(normalised).reshape(-1, *self._form[1])
        listed, count, floor = self._indexable, float(self.count), math.floor
        actions = [listed[floor(e * count) if e < 1.0 else -1] for e in normalised[:, 0].tolist()]
        return actions if self.is_discrete else map(self.to_env, actions)

    def warn_if_bounds_mislead(self, action: Action) -> None:
        """Say, once, if an action suggests that a space's bounds do not say what size is usual."""
        for entries, points in self._unusual_boxes:
            if points.is_far_out(action[entries]):
                advice = (
                    f"has no bounds to say what size is usual. Planners try mostly within "
                    f"{USUAL_SIZE:g} of 0 or of a bound, so a better one may lie further out"
                )
            elif points.is_tiny(action[entries]):
                advice = (
                    "is far wider. Planners try all of it evenly, and so miss small differences"
                )
            else:
                continue
            self._unusual_boxes = []
            message = (
                f"The chosen action is {action}, and {self.space} {advice}. Give the space bounds "
                "that fit, as TransformAction can."
            )
            return warn(UserWarning(message))

    @functools.cached_property
    def _indexable(self) -> Sequence[Action]:
        """The listed actions. A tuple is quicker to index than a range."""
        assert self.listed is not None
        return tuple(self.listed) if self.count <= MAX_LISTED else self.listed

    @functools.cached_property
    def _denormalisers(self) -> list[tuple[int, Denormaliser]]:
        return [(math.prod(leaf.shape), _denormaliser(leaf)) for leaf in _leaves(self.space)]


def _parts_of(space: spaces.Space) -> Mapping[Any, spaces.Space] | None:
    if isinstance(space, spaces.Dict):
        return space.spaces
    return dict(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else None


def _leaves(space: spaces.Space) -> Iterator[Any]:
    if (parts := _parts_of(space)) is not None:
        yield from (leaf for part in parts.values() for leaf in _leaves(part))
    elif isinstance(space, _LEAF_SPACES):
        yield space
    else:
        raise ValueError(
            "Planning needs Discrete, MultiDiscrete, MultiBinary or Box actions, or a Dict or "
            f"Tuple of them, not {space}. Add an ActionWrapper that offers one of those."
        )


def _unusual_boxes(space: spaces.Space) -> Iterator[tuple[slice, BoxPoints]]:
    """Yield each box that is open or very wide, with the place of its entries in a flat action."""
    end = 0
    for leaf in _leaves(space):
        start, end = end, end + math.prod(leaf.shape)
        if isinstance(leaf, spaces.Box) and not (points := BoxPoints(leaf)).is_ordinary:
            yield slice(start, end), points


def _ranges(leaf: Any) -> list[range | None]:
    size = math.prod(leaf.shape)
    if isinstance(leaf, spaces.MultiBinary):
        return [range(2)] * size
    if isinstance(leaf, spaces.Box):
        if leaf.dtype.kind == "f" or not has_limits(leaf):
            return [None] * size
        ends = zip(leaf.low.ravel().tolist(), leaf.high.ravel().tolist(), strict=True)
        return [range(low, high + 1) for low, high in ends]
    counts = np.ravel(leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec).tolist()
    return [range(s, s + n) for s, n in zip(np.ravel(leaf.start).tolist(), counts, strict=True)]


def _sampler(leaf: Any) -> Callable[[np.random.Generator], Sequence[float]]:
    if None not in (ranges := _ranges(leaf)):
        return functools.partial(_draw_integers, ranges)
    return BoxPoints(leaf).draw


def _draw_integers(ranges: list[Any], rng: np.random.Generator) -> list[int]:
    return [values[rng.integers(len(values))] for values in ranges]


def _denormaliser(leaf: Any) -> Denormaliser:
    # Entries that have a range are picked from it by `from_normalised`.
    return BoxPoints(leaf).point if None in _ranges(leaf) else list


def _assemble(space: Any, values: Iterator[float]) -> object:
    if isinstance(space, spaces.Discrete):
        return next(values)
    if (parts := _parts_of(space)) is None:
        taken = list(itertools.islice(values, math.prod(space.shape)))
        return np.array(taken, space.dtype).reshape(space.shape)
    action = {name: _assemble(part, values) for name, part in parts.items()}
    return action if isinstance(space, spaces.Dict) else tuple(action.values())


def _flatten(space: Any, action: Any) -> list[float]:
    if (parts := _parts_of(space)) is None:
        return np.asarray(action, space.dtype).reshape(math.prod(space.shape)).tolist()
    return [value for name, part in parts.items() for value in _flatten(part, action[name])]


def _flat_mask(space: spaces.Space, mask: Any) -> list[bool]:
    parts = _parts_of(space)
    if mask is None:  # As in Gymnasium, for a part that has none.
        return [True] * sum(len(each or ()) for leaf in _leaves(space) for each in _ranges(leaf))
    if parts is not None and isinstance(mask, Mapping):
        return [entry for name, part in parts.items() for entry in _flat_mask(part, mask.get(name))]
    if parts is not None and isinstance(mask, tuple) and len(mask) == len(parts):
        pairs = zip(parts.values(), mask, strict=True)
        return [entry for pair in pairs for entry in _flat_mask(*pair)]
    is_by_part = isinstance(mask, tuple | list) and len(mask) > 0 and np.ndim(mask[0]) > 0
    return (np.concatenate(mask, axis=None) if is_by_part else np.ravel(mask)).tolist()


def masked(model: Model, state: State, actions: ActionSet, mask: object) -> Model:
    """Return the model with only the actions that a mask allows in this state."""
    if mask is None:
        return model
    description, allowed = describe(model), actions.allowed_by(mask)
    if not description.samples_actions:
        legal = model.legal_actions(state)
        members = allowed if isinstance(allowed, ActionProduct) else set(allowed)
        allowed = legal if legal == allowed else [action for action in legal if action in members]
        if len(allowed) == len(legal):
            return model
    if not allowed:
        raise ValueError("action_masks allows none of the legal actions.")
    return MaskedModel(description, state, allowed, lambda rng: actions.draw(rng, allowed))
