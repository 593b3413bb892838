"""Random numbers for an experiment, of which any few can be exchanged for others."""

import random
import time
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.cloning.generators import Chance
from mcts_gym.cloning.model import ClonedModel, ClonedState
from mcts_gym.cloning.objects.arrays import ARRAY, PACKED
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.classify import ATOMS
from mcts_gym.cloning.objects.compare import alike
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.cloning.objects.kinds import Recipe
from mcts_gym.introspect.generators import seed_global_generators

_WORDS = 624
LENGTH, MOST_SCRIPTS = 16, 32
_MOST_SECONDS = 1.5  # For each experiment.
_SEEDS_A_SCRIPT, _ROUNDING = 100, 1e-6


class Luck:
    """A Mersenne Twister's state makes its next 624 words, one each, so each can be set alone.

    The planner's generator and the global ones are all given the same.
    """

    def __init__(self, chance: Chance, scripts: int, moments: int) -> None:
        self._chance, self._twister = chance, np.random.MT19937(0)
        self._rng = np.random.Generator(self._twister)
        shape = (2, scripts, moments, _WORDS)
        self._usual, self._other = np.random.default_rng(0).integers(
            2**32, size=shape, dtype=np.uint32
        )
        self._feeds_globals = self._were_globals_used = False

    def listen(self) -> None:
        self._feeds_globals, self._were_globals_used = True, False

    def stop_listening(self) -> None:
        """Feeding the global generators is slow, so that goes on only if they were drawn from."""
        self._feeds_globals = self._were_globals_used

    def load(self, script: int, moment: int, exchanged: slice) -> None:
        words = self._usual[script, moment].copy()
        words[exchanged] = self._other[script, moment, exchanged]
        key: Any = words.tolist()
        self._twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 0}}
        self._chance.use(self._rng)
        seed_global_generators(moment)
        if self._feeds_globals:
            np.random.set_state(("MT19937", key, 0, 0, 0.0))
            random.setstate((3, (*key, 0), None))

    def words_drawn(self) -> int:
        """Since `load`, while listening."""
        legacy: Any = np.random.get_state()
        from_globals = max(legacy[2], random.getstate()[1][-1])
        self._were_globals_used |= from_globals > 0
        return int(max(self._twister.state["state"]["pos"], from_globals))


class Change(NamedTuple):
    """What is changed, and when: 0 is the reset, and 1 the first step."""

    moment: int = 0
    words: slice = slice(0)  # Of the random numbers that are drawn then.
    seed: int = 0
    other_action: bool = False


class Episode(NamedTuple):
    shown: list[Any]
    words_drawn: list[int]
    players: list[int]


class _OutOfTimeError(Exception):
    pass


class Laboratory:
    """A script is a seed for the actions and the luck of an episode."""

    def __init__(self, model: ClonedModel, is_seeded: bool) -> None:
        self.model, self._deadline = model, time.perf_counter() + _MOST_SECONDS
        self.is_seeded = is_seeded
        self._luck = Luck(model.clone.chance, MOST_SCRIPTS, LENGTH + 1)

    def usual(self, script: int, length: int = LENGTH) -> Episode:
        """The episode with no change, and with the random words that it draws counted."""
        self._luck.listen()
        episode = self.play(script, length=length, counts=True)
        self._luck.stop_listening()
        return episode

    def play(
        self,
        script: int,
        change: Change = Change(),  # noqa: B008
        usual: Episode | None = None,
        length: int = LENGTH,
        reseeds: bool = False,
        counts: bool = False,
        actions: int = 0,
    ) -> Episode:
        """It stops at the change if that shows, compared with the usual episode.

        `actions` chooses other actions for the same script.
        """
        if time.perf_counter() > self._deadline:
            raise _OutOfTimeError
        model, choices = self.model, np.random.default_rng([script, actions])
        episode, state, reward, ended = Episode([], [], []), ClonedState(None, None), 0.0, False
        for moment in range(length + 1):
            is_changed = moment == change.moment
            action = model.random_action(state, choices) if moment else None
            if is_changed and change.other_action:
                action = next((each for each in state.actions or () if each != action), action)
            self._luck.load(script, moment, change.words if is_changed else slice(0))
            if moment:
                state, reward, ended = model.play(action)
            else:
                seed = _SEEDS_A_SCRIPT * (script + 1) + change.seed  # Some take 0 for none.
                with model.clone.chance.lent():
                    state = model.start(seed if self.is_seeded else None)
            observation = detached(state.observation, model.clone.world.ambient)
            episode.shown.append((observation, reward, ended, state.player, state.actions))
            episode.words_drawn.append(self._luck.words_drawn() if counts else 0)
            episode.players.append(state.player)
            if reseeds and is_changed:
                self._reseed_own_generators()
            is_noticed = usual and is_changed and not alike(episode.shown[-1], usual.shown[moment])
            if ended or state.actions == () or is_noticed:
                break
        return episode

    def survey(self) -> ObjectGraph:
        survey, layers = ObjectGraph(may_pack=lambda _: True), self.model.clone.world.layers
        for layer in reversed(layers):
            survey.add(layer, type(layer).__name__)
        return survey

    def differences(self, script: int, change: Change) -> list[str]:
        """The attributes that the change alters, and that replaying without it does not."""
        held = []
        for each in (Change(), Change(), change):
            self.play(script, each, length=change.moment)
            held.append(_data_by_path(self.survey()))
        usual, again, changed = held
        paths = [
            path
            for path, data in usual.items()
            if alike(data, again.get(path)) and not alike(data, changed.get(path), _ROUNDING)
        ]
        inside = tuple(f"{path}." for path in paths)
        return [path for path in paths if not path.endswith("seed") and not path.startswith(inside)]

    def _reseed_own_generators(self) -> None:
        for node in self.survey().nodes.values():
            if isinstance(node.kind, Recipe) and node.kind.is_generator:
                source = getattr(node.value, "bit_generator", node.value)
                if isinstance(source, np.random.BitGenerator):
                    source.state = type(source)(seed=0).state
                else:
                    getattr(source, "manual_seed", source.seed)(0)


def _data_by_path(survey: ObjectGraph) -> dict[str, list[Any]]:
    data: dict[str, list[Any]] = {}
    for node in survey.nodes.values():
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
