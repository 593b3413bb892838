"""Finding what an environment holds and does not show, by experiments on a copy.

Each experiment plays an episode twice, with one thing changed. If the player is shown the same at
that moment, and yet the episodes part later under the same actions and the same luck, then the
difference lay hidden in the state, where a planner can read it.
"""

import bisect
import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcts_gym.cloning.checks.leak_probe import LENGTH, MOST_SCRIPTS, Change, Episode, Laboratory
from mcts_gym.cloning.model import ClonedModel
from mcts_gym.cloning.objects.arrays import ARRAY
from mcts_gym.cloning.objects.compare import alike
from mcts_gym.cloning.objects.graph import Node

_SCRIPTS, _OTHER_SEEDS, _STEPS_VARIED, _MOST_SUSPECTS = 4, 24, 2, 4
_ROUNDING = 1e-3  # Simulators magnify the last digits.
_LEAST_SERIES, _SERIES_ONSET = 32, 3
_MOST_NAMED = 3
_NUMBER_TYPES = ({float}, {int}, {np.float64}, {np.int64})
_REMEDY = (
    "A planner reads the whole state, so it has an advantage over any player or trained policy. To "
    "plan fairly, pass resample=lambda env, rng: ... to Agent, and redraw there what is hidden."
)


def find_foresight(original: ClonedModel) -> str | None:
    """A warning's text, if one is due. An experiment that fails shows nothing."""
    clone = original.clone
    shared_from = clone.lessons.least_shared_bytes
    if clone.lessons.is_rehearsal:  # Memory is soon given back, so even large series are tried.
        clone.lessons.least_shared_bytes = 2**62
    try:
        # Unseeded, a reset keeps the generators that the laboratory feeds. Seeded, it may make its
        # own, and then seeds are varied too.
        for experiment, is_seeded in (
            (_hidden_draw_or_move, False),
            (_hidden_draw_or_move, True),
            (_series_read_ahead, True),
        ):
            with contextlib.suppress(Exception):
                laboratory = Laboratory(original, is_seeded)
                if found := clone.playing(functools.partial(experiment, laboratory)):
                    return f"{found} {_REMEDY}"
        return None
    finally:
        clone.lessons.least_shared_bytes = shared_from


def _hidden_draw_or_move(laboratory: Laboratory) -> str | None:
    other_seeds = [Change(seed=seed) for seed in range(1, _OTHER_SEEDS)] * laboratory.is_seeded
    if other_seeds and not any(laboratory.differences(0, change) for change in other_seeds[:3]):
        return None
    unnoticed = []
    for script in range(_SCRIPTS):
        usual = laboratory.usual(script)
        for change in (*_other_draws(usual), *_other_moves(usual), *other_seeds):
            changed = laboratory.play(script, change, usual)
            if _has_parted(laboratory, script, change, usual, changed):
                return _hidden_in(laboratory, script, change)
            if len(changed.shown) > change.moment + 1 and script == 0:
                unnoticed.append(change)
    # A hidden card may decide only one episode in ten.
    suspects = (change for change in unnoticed if laboratory.differences(0, change))
    for change in itertools.islice(suspects, _MOST_SUSPECTS):
        for script in range(_SCRIPTS, MOST_SCRIPTS):
            usual = laboratory.usual(script)
            if _has_parted(
                laboratory, script, change, usual, laboratory.play(script, change, usual)
            ):
                return _hidden_in(laboratory, script, change)
    return None


def _other_draws(usual: Episode) -> Iterator[Change]:
    """What is shown may be drawn first, or last, or in between. A float takes two words."""
    drawing = [(moment, count) for moment, count in enumerate(usual.words_drawn) if count]
    for moment, count in drawing[: _STEPS_VARIED + 1]:
        cuts = sorted({cut for cut in (2, 4, 6, 8, 16, count - 4, count - 2) if 0 < cut < count})
        spans = [(None, None), *((cut, None) for cut in cuts), *((None, cut) for cut in cuts)]
        spans += [(cut, cut + 2) for cut in cuts[:-1]] + [
            (at, at + 1) for at in range(min(count, 4))
        ]
        yield from (Change(moment, slice(*span)) for span in spans)


def _other_moves(usual: Episode) -> Iterator[Change]:
    """Those after which it is the other player's turn."""
    for moment in range(1, min(len(usual.players), LENGTH // 2)):
        if usual.players[moment] != usual.players[moment - 1]:
            yield Change(moment, other_action=True)


def _has_parted(
    laboratory: Laboratory, script: int, change: Change, usual: Episode, changed: Episode
) -> bool:
    """Not if only a generator differs, which a clone replaces, or if all episodes differ."""
    if len(changed.shown) <= change.moment + 1 or alike(changed.shown, usual.shown, _ROUNDING):
        return False
    changes = Change(change.moment), Change(change.moment), change
    first, again, other = (laboratory.play(script, each, reseeds=True).shown for each in changes)
    return alike(first, again) and not alike(first, other, _ROUNDING)


def _hidden_in(laboratory: Laboratory, script: int, change: Change) -> str:
    paths = laboratory.differences(script, change)[:_MOST_NAMED]
    place = " or ".join(paths) or f"{laboratory.model.name}'s simulator"
    if change.other_action:
        return f"This game has hidden information: {place} holds a move that a player is not shown."
    return (
        f"This environment has hidden information: {place} holds chance that was drawn in advance "
        "and is not shown."
    )


def _series_read_ahead(laboratory: Laboratory) -> str | None:
    """Fixed data, such as prices, whose next entries come into play whatever is done."""
    laboratory.usual(0, length=_SERIES_ONSET + 1)
    lasting = laboratory.survey().nodes
    usual = [laboratory.play(0, length=_SERIES_ONSET + 1, actions=each) for each in range(_SCRIPTS)]
    for node in laboratory.survey().nodes.values():
        series = _as_series(node) if id(node.value) in lasting else None
        moments = () if series is None else (_SERIES_ONSET, _SERIES_ONSET + 1)
        if moments and all(_is_due(laboratory, series, usual, moment) for moment in moments):
            return (
                f"This environment holds its own future: {node.path} is a series whose coming "
                "entries are not shown yet."
            )
    return None


def _is_due(laboratory: Laboratory, series: Any, usual: list[Episode], moment: int) -> bool:
    """Whether altering the series from some entry on is first felt then, whatever the actions."""

    def onset(cut: int, actions: int = 0) -> int:
        with _altered(series, cut):
            shown = laboratory.play(0, length=moment, actions=actions).shown
        pairs = enumerate(zip(shown, usual[actions].shown, strict=False))
        return next((at for at, pair in pairs if not alike(*pair)), moment + 1)

    if onset(0) > moment:
        return False
    cut = bisect.bisect_left(range(len(series)), moment, key=onset)
    return all(onset(cut, actions) == moment for actions in range(_SCRIPTS))


def _as_series(node: Node) -> Any:
    """Numbers that go up and down, as something to slice along its longest side."""
    value = node.value
    if node.kind is ARRAY and value.dtype.kind in "fiu" and value.ndim and value.flags.writeable:
        value = np.moveaxis(np.asarray(value), int(np.argmax(value.shape)), 0)
    elif type(value) is not list or {type(each) for each in value} not in _NUMBER_TYPES:
        return None
    if len(value) < _LEAST_SERIES:
        return None
    later, earlier = np.asarray(value[1:]), np.asarray(value[:-1])
    return value if (later > earlier).any() and (later < earlier).any() else None


@contextlib.contextmanager
def _altered(series: Any, cut: int) -> Iterator[None]:
    """Whole numbers stay within their range, since they may be indices."""
    before, numbers = series[cut:].copy(), np.asarray(series)
    tail, least, most = numbers[cut:], numbers.min(axis=0), numbers.max(axis=0)
    altered = tail * 1.01 + 0.01 if tail.dtype.kind == "f" else np.where(tail == most, least, most)
    series[cut:] = altered.tolist() if type(series) is list else altered
    try:
        yield
    finally:
        series[cut:] = before
