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

from mcts_gym.cloning.checks.leak_probe import (
    EPISODE_LENGTH,
    MOST_SCRIPTS,
    LeakProbe,
    Perturbation,
    ProbeEpisode,
)
from mcts_gym.cloning.model import ClonedModel
from mcts_gym.cloning.objects.arrays import ARRAY
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.objects.graph import ObjectNode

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
    shared_from = clone.profile.min_shared_bytes
    if clone.profile.is_in_subprocess:  # Memory is soon given back, so even large series are tried.
        clone.profile.min_shared_bytes = 2**62
    try:
        # Unseeded, a reset keeps the generators that the laboratory feeds. Seeded, it may make its
        # own, and then seeds are varied too.
        for experiment, is_seeded in (
            (_hidden_draw_or_move, False),
            (_hidden_draw_or_move, True),
            (_series_read_ahead, True),
        ):
            with contextlib.suppress(Exception):
                probe = LeakProbe(original, is_seeded)
                if found := clone.run_forward(functools.partial(experiment, probe)):
                    return f"{found} {_REMEDY}"
        return None
    finally:
        clone.profile.min_shared_bytes = shared_from


def _hidden_draw_or_move(probe: LeakProbe) -> str | None:
    other_seeds = [Perturbation(seed=seed) for seed in range(1, _OTHER_SEEDS)] * probe.is_seeded
    if other_seeds and not any(
        probe.differences(0, perturbation) for perturbation in other_seeds[:3]
    ):
        return None
    unnoticed = []
    for script in range(_SCRIPTS):
        baseline = probe.baseline(script)
        for perturbation in (*_other_draws(baseline), *_other_moves(baseline), *other_seeds):
            perturbed = probe.play(script, perturbation, baseline)
            if _diverges_later(probe, script, perturbation, baseline, perturbed):
                return _describe_leak(probe, script, perturbation)
            if len(perturbed.observed) > perturbation.time_step + 1 and script == 0:
                unnoticed.append(perturbation)
    # A hidden card may decide only one episode in ten.
    suspects = (perturbation for perturbation in unnoticed if probe.differences(0, perturbation))
    for perturbation in itertools.islice(suspects, _MOST_SUSPECTS):
        for script in range(_SCRIPTS, MOST_SCRIPTS):
            baseline = probe.baseline(script)
            if _diverges_later(
                probe, script, perturbation, baseline, probe.play(script, perturbation, baseline)
            ):
                return _describe_leak(probe, script, perturbation)
    return None


def _other_draws(baseline: ProbeEpisode) -> Iterator[Perturbation]:
    """What is shown may be drawn first, or last, or in between. A float takes two words."""
    drawing = [(time_step, count) for time_step, count in enumerate(baseline.words_drawn) if count]
    for time_step, count in drawing[: _STEPS_VARIED + 1]:
        cuts = sorted({cut for cut in (2, 4, 6, 8, 16, count - 4, count - 2) if 0 < cut < count})
        spans = [(None, None), *((cut, None) for cut in cuts), *((None, cut) for cut in cuts)]
        spans += [(cut, cut + 2) for cut in cuts[:-1]] + [
            (at, at + 1) for at in range(min(count, 4))
        ]
        yield from (Perturbation(time_step, slice(*span)) for span in spans)


def _other_moves(baseline: ProbeEpisode) -> Iterator[Perturbation]:
    """Those after which it is the other player's turn."""
    for time_step in range(1, min(len(baseline.players), EPISODE_LENGTH // 2)):
        if baseline.players[time_step] != baseline.players[time_step - 1]:
            yield Perturbation(time_step, other_action=True)


def _diverges_later(
    probe: LeakProbe,
    script: int,
    perturbation: Perturbation,
    baseline: ProbeEpisode,
    perturbed: ProbeEpisode,
) -> bool:
    """Not if only a generator differs, which a clone replaces, or if all episodes differ."""
    if len(perturbed.observed) <= perturbation.time_step + 1 or deep_equal(
        perturbed.observed, baseline.observed, _ROUNDING
    ):
        return False
    perturbations = (
        Perturbation(perturbation.time_step),
        Perturbation(perturbation.time_step),
        perturbation,
    )
    first, again, other = (
        probe.play(script, each, reseeds=True).observed for each in perturbations
    )
    return deep_equal(first, again) and not deep_equal(first, other, _ROUNDING)


def _describe_leak(probe: LeakProbe, script: int, perturbation: Perturbation) -> str:
    paths = probe.differences(script, perturbation)[:_MOST_NAMED]
    place = " or ".join(paths) or f"{probe.model.name}'s simulator"
    if perturbation.other_action:
        return f"This game has hidden information: {place} holds a move that a player is not shown."
    return (
        f"This environment has hidden information: {place} holds chance that was drawn in advance "
        "and is not shown."
    )


def _series_read_ahead(probe: LeakProbe) -> str | None:
    """Fixed data, such as prices, whose next entries come into play whatever is done."""
    probe.baseline(0, length=_SERIES_ONSET + 1)
    permanent = probe.graph().nodes
    baseline = [probe.play(0, length=_SERIES_ONSET + 1, actions=each) for each in range(_SCRIPTS)]
    for node in probe.graph().nodes.values():
        series = _as_series(node) if id(node.value) in permanent else None
        time_steps = () if series is None else (_SERIES_ONSET, _SERIES_ONSET + 1)
        if time_steps and all(
            _is_first_read_at(probe, series, baseline, time_step) for time_step in time_steps
        ):
            return (
                f"This environment holds its own future: {node.path} is a series whose coming "
                "entries are not shown yet."
            )
    return None


def _is_first_read_at(
    probe: LeakProbe, series: Any, baseline: list[ProbeEpisode], time_step: int
) -> bool:
    """Whether altering the series from some entry on is first felt then, whatever the actions."""

    def onset(cut: int, actions: int = 0) -> int:
        with _altered(series, cut):
            observed = probe.play(0, length=time_step, actions=actions).observed
        pairs = enumerate(zip(observed, baseline[actions].observed, strict=False))
        return next((at for at, pair in pairs if not deep_equal(*pair)), time_step + 1)

    if onset(0) > time_step:
        return False
    cut = bisect.bisect_left(range(len(series)), time_step, key=onset)
    return all(onset(cut, actions) == time_step for actions in range(_SCRIPTS))


def _as_series(node: ObjectNode) -> Any:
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
