"""Playing short episodes of a copy, in which any one draw, seed or move can be changed."""

import random
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.cloning.generators import TWISTER_WORDS, CloneGenerators
from mcts_gym.cloning.model import ClonedModel, ClonedState
from mcts_gym.cloning.objects.arrays import ARRAY, PACKED
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.introspect.generators import seed_generator, seed_global_generators
from mcts_gym.introspect.objects import ATOMS
from mcts_gym.options import Resample

EPISODE_STEPS, MAX_SCRIPTS = 16, 32
_MAX_SECONDS = 1.5  # For each experiment.
_SEEDS_PER_SCRIPT, _RESAMPLINGS = 100, 16
_DATA_TOLERANCE = 1e-6


class ScriptedRandomness:
    """Random numbers for a probe, of which any few can be exchanged for others.

    A Mersenne Twister's state makes its next 624 words, one from each entry, so each can be set
    alone. The planner's generator and the global ones are all given the same.
    """

    def __init__(self, generators: CloneGenerators) -> None:
        self._generators, self._twister = generators, np.random.MT19937(0)
        self._rng = np.random.Generator(self._twister)
        shape = (2, MAX_SCRIPTS, EPISODE_STEPS + 1, TWISTER_WORDS)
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

    def baseline(self, script: int, length: int = EPISODE_STEPS) -> ProbeEpisode:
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
        length: int = EPISODE_STEPS,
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
