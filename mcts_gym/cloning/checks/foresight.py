"""Finding what an environment holds and does not show, by experiments on a copy.

Each experiment plays an episode twice, with one thing changed. If the player sees the same at that
time, and yet the episodes diverge later under the same actions and random numbers, then the
difference lay hidden in the state, where a planner can read it.
"""

import bisect
import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcts_gym.cloning.checks.probe import (
    EPISODE_STEPS,
    MAX_SCRIPTS,
    LeakProbe,
    Perturbation,
    ProbeEpisode,
)
from mcts_gym.cloning.model import ClonedModel
from mcts_gym.cloning.objects.arrays import ARRAY
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.options import Resample

_SCRIPTS, _OTHER_SEEDS, _STEPS_VARIED, _MAX_SUSPECTS, _MAX_NAMED = 4, 24, 2, 4, 3
_PLAY_TOLERANCE = 1e-3  # In play, simulators magnify the last digits.
_MIN_SERIES_LENGTH, _SERIES_ONSET = 32, 3  # A series is tested at this step and at the next.
_NUMBER_TYPES = ({float}, {int}, {np.float64}, {np.int64})
FORESIGHT_REMEDY = (
    "A planner reads the whole state, so it has an advantage over any player or trained policy. To "
    "plan fairly, pass full_state=False to Agent."
)
_SERIES_REMEDY = (
    f"{FORESIGHT_REMEDY} That hides only what reset draws: if the series is always the same, pass "
    "resample=lambda env, rng: ... instead, and redraw its coming entries there."
)


def find_foresight(original: ClonedModel, resample: Resample | None) -> str | None:
    """Return the text of a warning, if any. An experiment that fails shows nothing."""
    clone = original.clone
    shared_from = clone.profile.min_shared_bytes
    if clone.profile.is_in_subprocess:  # Memory is soon given back, so even large series are tried.
        clone.profile.min_shared_bytes = 2**62
    try:
        # Unseeded, a reset keeps the generators that the probe feeds. Seeded, it may make its
        # own, and then seeds are varied too.
        experiments = _hidden_draw_or_move, _hidden_draw_or_move, _series_read_ahead
        for experiment, is_seeded in zip(experiments, (False, True, True), strict=True):
            with contextlib.suppress(Exception):
                probe = LeakProbe(original, is_seeded, resample)
                if found := clone.run_forward(functools.partial(experiment, probe)):
                    is_series = experiment is _series_read_ahead
                    remedy = _SERIES_REMEDY if is_series else FORESIGHT_REMEDY
                    kept = " The given resample leaves that as it is." if resample else ""
                    return f"{found}{kept} {remedy}"
        return None
    finally:
        clone.profile.min_shared_bytes = shared_from


def _hidden_draw_or_move(probe: LeakProbe) -> str | None:
    """Look for a random draw, or an opponent's move, that is held and not shown."""
    other_seeds = [Perturbation(seed=seed) for seed in range(1, _OTHER_SEEDS)] * probe.is_seeded
    if other_seeds and not any(probe.differences(0, change) for change in other_seeds[:3]):
        return None
    unnoticed = []
    for script in range(_SCRIPTS):
        baseline = probe.baseline(script)
        for change in (*_other_draws(baseline), *_other_moves(baseline), *other_seeds):
            perturbed = probe.play(script, change, baseline)
            if found := _leak_in(probe, script, change, baseline, perturbed):
                return found
            if len(perturbed.observed) > change.time + 1 and script == 0:
                unnoticed.append(change)
    # A hidden card may decide only one episode in ten.
    suspects = (change for change in unnoticed if probe.differences(0, change))
    for change in itertools.islice(suspects, _MAX_SUSPECTS):
        for script in range(_SCRIPTS, MAX_SCRIPTS):
            baseline = probe.baseline(script)
            perturbed = probe.play(script, change, baseline)
            if found := _leak_in(probe, script, change, baseline, perturbed):
                return found
    return None


def _other_draws(baseline: ProbeEpisode) -> Iterator[Perturbation]:
    """Yield changes to spans of words, since any of the draws may be the hidden one."""
    drawing = [(time, count) for time, count in enumerate(baseline.words_drawn) if count]
    for time, count in drawing[: _STEPS_VARIED + 1]:
        # A float takes two words.
        cuts = sorted({cut for cut in (2, 4, 6, 8, 16, count - 4, count - 2) if 0 < cut < count})
        spans = [(None, None), *((cut, None) for cut in cuts), *((None, cut) for cut in cuts)]
        spans += [(cut, cut + 2) for cut in cuts[:-1]]
        spans += [(at, at + 1) for at in range(min(count, 4))]
        yield from (Perturbation(time, slice(*span)) for span in spans)


def _other_moves(baseline: ProbeEpisode) -> Iterator[Perturbation]:
    """Yield a change of each action after which it is the other player's turn."""
    for time in range(1, min(len(baseline.players), EPISODE_STEPS // 2)):
        if baseline.players[time] != baseline.players[time - 1]:
            yield Perturbation(time, other_action=True)


def _diverges_later(
    probe: LeakProbe, script: int, change: Perturbation, baseline: ProbeEpisode, other: ProbeEpisode
) -> bool:
    """Return whether a change that was not visible when it was made shows in a later step."""
    was_visible = len(other.observed) <= change.time + 1
    if was_visible or deep_equal(other.observed, baseline.observed, _PLAY_TOLERANCE):
        return False
    # It does not count if all replays differ, or if only a generator does, which a clone replaces.
    changes = Perturbation(change.time), Perturbation(change.time), change
    first, again, changed = (probe.play(script, each, reseeds=True).observed for each in changes)
    return deep_equal(first, again) and not deep_equal(first, changed, _PLAY_TOLERANCE)


def _leak_in(
    probe: LeakProbe, script: int, change: Perturbation, baseline: ProbeEpisode, other: ProbeEpisode
) -> str | None:
    """Say where a change lay hidden, if it did and `resample` does not redraw it."""
    if not _diverges_later(probe, script, change, baseline, other):
        return None
    if probe.is_redrawn(paths := probe.differences(script, change)):
        return None
    place = " or ".join(paths[:_MAX_NAMED]) or f"{probe.model.name}'s simulator"
    if change.other_action:
        return f"This game has hidden information: {place} holds a move that a player is not shown."
    return (
        f"This environment has hidden information: {place} holds chance that was drawn in advance "
        "and is not shown."
    )


def _series_read_ahead(probe: LeakProbe) -> str | None:
    """Look for fixed data, such as prices, whose next entries are read whatever is done."""
    probe.baseline(0, length=_SERIES_ONSET + 1)
    permanent = probe.graph().nodes
    baseline = [probe.play(0, length=_SERIES_ONSET + 1, actions=each) for each in range(_SCRIPTS)]
    for node in probe.graph().nodes.values():
        series = _as_series(node) if id(node.value) in permanent else None
        times = () if series is None else (_SERIES_ONSET, _SERIES_ONSET + 1)
        if times and all(_is_first_read_at(probe, series, baseline, time) for time in times):
            if probe.is_redrawn([node.path]):
                return None
            return (
                f"This environment holds its own future: {node.path} is a series whose coming "
                "entries are not shown yet."
            )
    return None


def _is_first_read_at(
    probe: LeakProbe, series: Any, baseline: list[ProbeEpisode], time: int
) -> bool:
    """Return whether some tail of a series first matters at this time, under any actions."""

    def onset(cut: int, actions: int = 0) -> int:
        with _altered(series, cut):
            observed = probe.play(0, length=time, actions=actions).observed
        pairs = enumerate(zip(observed, baseline[actions].observed, strict=False))
        return next((at for at, pair in pairs if not deep_equal(*pair)), time + 1)

    if onset(0) > time:
        return False
    cut = bisect.bisect_left(range(len(series)), time, key=onset)
    return all(onset(cut, actions) == time for actions in range(_SCRIPTS))


def _as_series(node: ObjectNode) -> Any:
    """Return numbers that go up and down, to be sliced along their longest axis, or None."""
    value = node.value
    if node.kind is ARRAY and value.dtype.kind in "fiu" and value.ndim and value.flags.writeable:
        value = np.moveaxis(np.asarray(value), int(np.argmax(value.shape)), 0)
    elif type(value) is not list or {type(each) for each in value} not in _NUMBER_TYPES:
        return None
    if len(value) < _MIN_SERIES_LENGTH:
        return None
    later, earlier = np.asarray(value[1:]), np.asarray(value[:-1])
    return value if (later > earlier).any() and (later < earlier).any() else None


@contextlib.contextmanager
def _altered(series: Any, cut: int) -> Iterator[None]:
    """Alter a series from an entry on. Integers stay in their range, as they may be indices."""
    before, numbers = series[cut:].copy(), np.asarray(series)
    tail, least, most = numbers[cut:], numbers.min(axis=0), numbers.max(axis=0)
    altered = tail * 1.01 + 0.01 if tail.dtype.kind == "f" else np.where(tail == most, least, most)
    series[cut:] = altered.tolist() if type(series) is list else altered
    try:
        yield
    finally:
        series[cut:] = before
