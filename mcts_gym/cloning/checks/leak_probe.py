"""Random numbers for an experiment, of which any few can be exchanged for others."""

import random
import time
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.model import ClonedModel, ClonedState
from mcts_gym.cloning.objects.arrays import ARRAY, PACKED
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.classify import ATOMS
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.cloning.objects.kinds import Reducible
from mcts_gym.introspect.generators import seed_global_generators

_WORDS = 624
EPISODE_LENGTH, MOST_SCRIPTS = 16, 32
_MOST_SECONDS = 1.5  # For each experiment.
_SEEDS_A_SCRIPT, _ROUNDING = 100, 1e-6


class ScriptedRandomness:
    """A Mersenne Twister's state makes its next 624 words, one each, so each can be set alone.

    The planner's generator and the global ones are all given the same.
    """

    def __init__(self, generators: CloneGenerators, scripts: int, time_steps: int) -> None:
        self._generators, self._twister = generators, np.random.MT19937(0)
        self._rng = np.random.Generator(self._twister)
        shape = (2, scripts, time_steps, _WORDS)
        self._baseline, self._other = np.random.default_rng(0).integers(
            2**32, size=shape, dtype=np.uint32
        )
        self._feeds_globals = self._were_globals_used = False

    def start_counting(self) -> None:
        self._feeds_globals, self._were_globals_used = True, False

    def stop_counting(self) -> None:
        """Feeding the global generators is slow, so that goes on only if they were drawn from."""
        self._feeds_globals = self._were_globals_used

    def load(self, script: int, time_step: int, exchanged: slice) -> None:
        words = self._baseline[script, time_step].copy()
        words[exchanged] = self._other[script, time_step, exchanged]
        key: Any = words.tolist()
        self._twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 0}}
        self._generators.use(self._rng)
        seed_global_generators(time_step)
        if self._feeds_globals:
            np.random.set_state(("MT19937", key, 0, 0, 0.0))
            random.setstate((3, (*key, 0), None))

    def words_drawn(self) -> int:
        """Since `load`, while listening."""
        legacy: Any = np.random.get_state()
        from_globals = max(legacy[2], random.getstate()[1][-1])
        self._were_globals_used |= from_globals > 0
        return int(max(self._twister.state["state"]["pos"], from_globals))


class Perturbation(NamedTuple):
    """What is changed, and when: 0 is the reset, and 1 the first step."""

    time_step: int = 0
    words: slice = slice(0)  # Of the random numbers that are drawn then.
    seed: int = 0
    other_action: bool = False


class ProbeEpisode(NamedTuple):
    observed: list[Any]
    words_drawn: list[int]
    players: list[int]


class _OutOfTimeError(Exception):
    pass


class LeakProbe:
    """A script is a seed for the actions and the luck of an episode."""

    def __init__(self, model: ClonedModel, is_seeded: bool) -> None:
        self.model, self._deadline = model, time.perf_counter() + _MOST_SECONDS
        self.is_seeded = is_seeded
        self._randomness = ScriptedRandomness(
            model.clone.generators, MOST_SCRIPTS, EPISODE_LENGTH + 1
        )

    def baseline(self, script: int, length: int = EPISODE_LENGTH) -> ProbeEpisode:
        """The episode with no change, and with the random words that it draws counted."""
        self._randomness.start_counting()
        episode = self.play(script, length=length, counts=True)
        self._randomness.stop_counting()
        return episode

    def play(
        self,
        script: int,
        perturbation: Perturbation = Perturbation(),  # noqa: B008
        baseline: ProbeEpisode | None = None,
        length: int = EPISODE_LENGTH,
        reseeds: bool = False,
        counts: bool = False,
        actions: int = 0,
    ) -> ProbeEpisode:
        """It stops at the change if that shows, compared with the usual episode.

        `actions` chooses other actions for the same script.
        """
        if time.perf_counter() > self._deadline:
            raise _OutOfTimeError
        model, choices = self.model, np.random.default_rng([script, actions])
        episode, state, reward, ended = (
            ProbeEpisode([], [], []),
            ClonedState(None, None),
            0.0,
            False,
        )
        for time_step in range(length + 1):
            is_perturbed = time_step == perturbation.time_step
            action = model.random_action(state, choices) if time_step else None
            if is_perturbed and perturbation.other_action:
                action = next((each for each in state.actions or () if each != action), action)
            self._randomness.load(
                script, time_step, perturbation.words if is_perturbed else slice(0)
            )
            if time_step:
                state, reward, ended = model.play(action)
            else:
                seed = _SEEDS_A_SCRIPT * (script + 1) + perturbation.seed  # Some take 0 for none.
                with model.clone.generators.patched_in():
                    state = model.start(seed if self.is_seeded else None)
            observation = detached(state.observation, model.clone.working.global_ids)
            episode.observed.append((observation, reward, ended, state.player, state.actions))
            episode.words_drawn.append(self._randomness.words_drawn() if counts else 0)
            episode.players.append(state.player)
            if reseeds and is_perturbed:
                self._reseed_own_generators()
            is_noticed = (
                baseline
                and is_perturbed
                and not deep_equal(episode.observed[-1], baseline.observed[time_step])
            )
            if ended or state.actions == () or is_noticed:
                break
        return episode

    def graph(self) -> ObjectGraph:
        graph, layers = ObjectGraph(may_pack=lambda _: True), self.model.clone.working.layers
        for layer in reversed(layers):
            graph.add(layer, type(layer).__name__)
        return graph

    def differences(self, script: int, perturbation: Perturbation) -> list[str]:
        """The attributes that the change alters, and that replaying without it does not."""
        held = []
        for each in (Perturbation(), Perturbation(), perturbation):
            self.play(script, each, length=perturbation.time_step)
            held.append(_data_by_path(self.graph()))
        baseline, again, perturbed = held
        paths = [
            path
            for path, data in baseline.items()
            if deep_equal(data, again.get(path))
            and not deep_equal(data, perturbed.get(path), _ROUNDING)
        ]
        inside = tuple(f"{path}." for path in paths)
        return [path for path in paths if not path.endswith("seed") and not path.startswith(inside)]

    def _reseed_own_generators(self) -> None:
        for node in self.graph().nodes.values():
            if isinstance(node.kind, Reducible) and node.kind.is_generator:
                source = getattr(node.value, "bit_generator", node.value)
                if isinstance(source, np.random.BitGenerator):
                    source.state = type(source)(seed=0).state
                else:
                    getattr(source, "manual_seed", source.seed)(0)


def _data_by_path(graph: ObjectGraph) -> dict[str, list[Any]]:
    data: dict[str, list[Any]] = {}
    for node in graph.nodes.values():
        names, path = node.kind.names(node.form), node.path
        for name, part in zip(names, node.parts, strict=False):
            if type(part) in ATOMS:
                data.setdefault(f"{path}.{name}", []).append(part)
        if not names:
            parts = [p if type(p) in ATOMS else type(p).__name__ for p in node.parts]
            parts += node.parts[1] if node.kind is PACKED else ()
            data.setdefault(path, []).append(
                (node.value.copy() if node.kind is ARRAY else node.form, parts)
            )
    return data
