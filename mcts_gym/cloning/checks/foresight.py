"""Finding what an environment holds and does not show, by experiments on a copy.

Each experiment plays an episode twice, with one thing changed. If the player sees the same at that
time, and yet the episodes diverge later under the same actions and random numbers, then the
difference lay hidden in the state, where a planner can read it.
"""

import bisect
import contextlib
import functools
import itertools
import random
from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.cloning.generators import TWISTER_WORDS, CloneGenerators
from mcts_gym.cloning.model import ClonedModel, ClonedState
from mcts_gym.cloning.objects.arrays import ARRAY, PACKED
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.objects.graph import ObjectGraph, ObjectNode
from mcts_gym.introspect.generators import seed_generator, seed_global_generators
from mcts_gym.introspect.objects import ATOMS
from mcts_gym.options import Resample

_MAX_SECONDS = 1.5  # For each experiment.
_EPISODE_STEPS, _SCRIPTS, _MAX_SCRIPTS, _SEEDS_PER_SCRIPT = 16, 4, 32, 100
_OTHER_SEEDS, _STEPS_VARIED, _MAX_SUSPECTS, _MAX_NAMED = 24, 2, 4, 3
_DATA_TOLERANCE, _PLAY_TOLERANCE = 1e-6, 1e-3  # In play, simulators magnify the last digits.
_MIN_SERIES_LENGTH, _SERIES_ONSET = 32, 3  # A series is tested at this step and at the next.
_NUMBER_TYPES = ({float}, {int}, {np.float64}, {np.int64})
_RESAMPLINGS = 16
FORESIGHT_REMEDY = (
    "A planner reads the whole state, so it has an advantage over any player or trained policy. To "
    "plan fairly, pass full_state=False to Agent."
)
_GAME_REMEDY = (
    "A planner reads the whole state, so it has an advantage over any player. To plan fairly, pass "
    "resample=lambda env, rng: ... to Agent, and redraw there what is hidden."
)
_SERIES_REMEDY = (
    f"{FORESIGHT_REMEDY} That hides only what reset draws: if the series is always the same, pass "
    "resample=lambda env, rng: ... instead, and redraw its coming entries there."
)


class ScriptedRandomness:
    """Random numbers for a probe, of which any few can be exchanged for others.

    A Mersenne Twister's state makes its next 624 words, one from each entry, so each can be set
    alone. The planner's generator and the global ones are all given the same.
    """

    def __init__(self, generators: CloneGenerators) -> None:
        self._generators, self._twister = generators, np.random.MT19937(0)
        self._rng = np.random.Generator(self._twister)
        shape = (2, _MAX_SCRIPTS, _EPISODE_STEPS + 1, TWISTER_WORDS)
        self._baseline, self._other = np.random.default_rng(0).integers(0, 2**32, shape, np.uint32)
        self._feeds_globals = self._were_globals_used = False

    def start_counting(self) -> None:
        self._feeds_globals, self._were_globals_used = True, False

    def stop_counting(self) -> None:
        """Stop feeding the global generators, which is slow, unless they were drawn from."""
        self._feeds_globals = self._were_globals_used

    def load(self, script: int, time: int, exchanged: slice) -> None:
        words = self._baseline[script, time].copy()
        words[exchanged] = self._other[script, time, exchanged]
        key: Any = words.tolist()
        self._twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 0}}
        self._generators.use(self._rng)
        seed_global_generators(time)
        if self._feeds_globals:
            np.random.set_state(("MT19937", key, 0, 0, 0.0))
            random.setstate((3, (*key, 0), None))

    def words_drawn(self) -> int:
        """Return how many words have been drawn since `load`, while counting."""
        legacy: Any = np.random.get_state()
        from_globals = max(legacy[2], random.getstate()[1][-1])
        self._were_globals_used |= from_globals > 0
        return int(max(self._twister.state["state"]["pos"], from_globals))


class Perturbation(NamedTuple):
    """One change to an episode. Time 0 is the reset, and 1 is the first step."""

    time: int = 0
    words: slice = slice(0)  # Which of the random words that are drawn then are exchanged.
    seed: int = 0  # What is added to the seed of the reset.
    other_action: bool = False


class ProbeEpisode(NamedTuple):
    """What a player was shown at each time, how much was drawn, and who was to move."""

    observed: list[object]
    words_drawn: list[int]
    players: list[int]


class LeakProbe:
    """Plays episodes on a copy. A *script* seeds an episode's actions and random numbers."""

    def __init__(self, model: ClonedModel, is_seeded: bool, resample: Resample | None) -> None:
        self._resample, self._redrawn = resample, set[str]()
        self.model, self._deadline = model, perf_counter() + _MAX_SECONDS
        self.is_seeded = is_seeded
        self._randomness = ScriptedRandomness(model.clone.generators)

    def baseline(self, script: int, length: int = _EPISODE_STEPS) -> ProbeEpisode:
        """Play a script with no change, counting the random words that it draws."""
        self._randomness.start_counting()
        episode = self.play(script, length=length, counts=True)
        self._randomness.stop_counting()
        return episode

    def play(
        self,
        script: int,
        change: Perturbation = Perturbation(),  # noqa: B008
        baseline: ProbeEpisode | None = None,
        length: int = _EPISODE_STEPS,
        reseeds: bool = False,
        counts: bool = False,
        actions: int = 0,
    ) -> ProbeEpisode:
        """Play a script, and stop at the change if it is visible against the baseline.

        `actions` picks other actions. `reseeds` resets the copy's own generators after the change.
        """
        if perf_counter() > self._deadline:
            raise TimeoutError
        model, choices = self.model, np.random.default_rng([script, actions])
        episode = ProbeEpisode([], [], [])
        state, reward, ended = ClonedState(None, None), 0.0, False
        for time in range(length + 1):
            is_perturbed = time == change.time
            action = model.random_action(state, choices) if time else None
            if is_perturbed and change.other_action:
                action = next((each for each in state.actions or () if each != action), action)
            self._randomness.load(script, time, change.words if is_perturbed else slice(0))
            if time:
                state, reward, ended = model.play(action)
            else:
                # It is never 0, which some environments take to mean no seed.
                seed = _SEEDS_PER_SCRIPT * (script + 1) + change.seed
                state = model.start(seed if self.is_seeded else None, keeps_generator=True)
            observation = detached(state.observation, model.clone.working.global_ids)
            seen = observation, reward, ended, state.player, state.actions
            episode.observed.append(seen)
            episode.words_drawn.append(self._randomness.words_drawn() if counts else 0)
            episode.players.append(state.player)
            if reseeds and is_perturbed:
                self._reseed_own_generators()
            if ended or state.actions == ():
                break
            if baseline and is_perturbed and not deep_equal(seen, baseline.observed[time]):
                break
        return episode

    def graph(self) -> ObjectGraph:
        return ObjectGraph.of_layers(self.model.clone.working.layers, lambda _: True)

    def differences(self, script: int, change: Perturbation) -> list[str]:
        """Return the paths of the attributes that a change alters, and a mere replay does not."""
        held = []
        for each in (Perturbation(), Perturbation(), change):
            self.play(script, each, length=change.time)
            held.append(_data_by_path(self.graph()))
        baseline, again, changed = held
        stable = (path for path, data in baseline.items() if deep_equal(data, again.get(path)))
        paths = [p for p in stable if not deep_equal(baseline[p], changed.get(p), _DATA_TOLERANCE)]
        inside = tuple(f"{path}." for path in paths)
        return [path for path in paths if not path.endswith("seed") and not path.startswith(inside)]

    def is_redrawn(self, paths: list[str]) -> bool:
        """Return whether the user's `resample` changes any of these, from the present state."""
        if self._resample is None or not paths:
            return self._resample is not None
        clone, before = self.model.clone, _data_by_path(self.graph())
        for seed in range(_RESAMPLINGS):
            if not self._redrawn.isdisjoint(paths):
                break
            clone.generators.use(np.random.default_rng(seed))
            clone.containment.step(self._resample, clone.working.base, clone.generators.generator)
            after = _data_by_path(self.graph())
            changed = [path for path in before if not deep_equal(before[path], after.get(path))]
            self._redrawn.update(p for p in paths if any(_is_within(c, p) for c in changed))
        return not self._redrawn.isdisjoint(paths)

    def _reseed_own_generators(self) -> None:
        for node in self.graph().nodes.values():
            if node.kind.is_generator:
                seed_generator(node.value, 0)


def _is_within(path: str, outer: str) -> bool:
    return path == outer or path.startswith((f"{outer}.", f"{outer}["))


def _data_by_path(graph: ObjectGraph) -> dict[str, list[object]]:
    data: dict[str, list[object]] = {}
    for node in graph.nodes.values():
        names, path = node.kind.names(node.form), node.path
        for name, part in zip(names, node.parts, strict=False):
            if type(part) in ATOMS:
                data.setdefault(f"{path}.{name}", []).append(part)
        if not names:
            parts = [p if type(p) in ATOMS else type(p).__name__ for p in node.parts]
            parts += node.parts[1] if node.kind is PACKED else ()
            form = node.value.copy() if node.kind is ARRAY else node.form
            data.setdefault(path, []).append((form, parts))
    return data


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
                    remedy = _GAME_REMEDY if original.two_player else FORESIGHT_REMEDY
                    remedy = _SERIES_REMEDY if experiment is _series_read_ahead else remedy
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
        for script in range(_SCRIPTS, _MAX_SCRIPTS):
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
    for time in range(1, min(len(baseline.players), _EPISODE_STEPS // 2)):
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
