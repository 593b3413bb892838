"""Exact snapshots of the Arcade Learning Environment."""

import pickle
from typing import Any

import numpy as np
from ale_py import ALEInterface, AtariEnv

from mcts_gym.cloning import simulators
from mcts_gym.cloning.objects.classify import register
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import Kind
from mcts_gym.cloning.simulators import (
    NativeSimulator,
    Recipe,
    SimulatorPool,
    UnsupportedError,
    part_of,
)
from mcts_gym.gym_tools.recorder import StepRecorder


class _StickyEmulator:
    """An emulator whose sticky actions are drawn by the planner's generator.

    The emulator's own would come with the real random state, and is not all in its snapshots.
    """

    def __init__(self, emulator: Any, stickiness: float, rng: np.random.Generator) -> None:
        self.emulator, self.stickiness, self._rng = emulator, stickiness, rng
        self.held: tuple[object, ...] = ()

    def act(self, *action: object) -> int:
        if self.stickiness and not (self.held and self._rng.random() < self.stickiness):
            self.held = action
        return self.emulator.act(*(self.held or action))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.emulator, name)


def _new_emulator(settings: dict[str, Any], stickiness: float) -> ALEInterface:
    return AtariEnv(**settings, repeat_action_probability=stickiness).ale


class _PrivateEmulator:
    """A second emulator with the same game and settings."""

    def __init__(self, source: Any, owner: Any, rng: np.random.Generator) -> None:
        stickiness = getattr(source, "stickiness", source.getFloat("repeat_action_probability"))
        self.settings = {
            "game": owner._game,
            "mode": owner._game_mode,
            "difficulty": owner._game_difficulty,
            "max_num_frames_per_episode": source.getInt("max_num_frames_per_episode"),
        }
        emulator = _new_emulator(self.settings, 0.0)
        self.value = _StickyEmulator(emulator, stickiness, rng)
        self._actions = owner._action_set
        is_real = not isinstance(source, _StickyEmulator)
        self._recorder = StepRecorder.attach(owner, self) if is_real else None

    def sync_with(self, source: "ALEInterface | _StickyEmulator") -> None:
        self.value.restoreState(source.cloneState())
        if isinstance(source, _StickyEmulator):
            self.value.held = source.held
        elif self._recorder and self.value.stickiness and np.ndim(self._recorder.action) == 0:
            # The real emulator hides the action that it holds; almost always it is the last given.
            last = self._recorder.action
            self.value.held = () if last is None else (self._actions[last], 1.0)

    def save(self) -> tuple[bytes, tuple[object, ...]]:
        return pickle.dumps(self.value.cloneState()), self.value.held

    def load(self, saved: tuple[bytes, tuple[object, ...]]) -> None:
        self.value.restoreState(pickle.loads(saved[0]))
        self.value.held = saved[1]


class Atari(NativeSimulator):
    """The emulators of one copy."""

    library = "Atari"

    def __init__(self, parts: list[ObjectNode], pool: SimulatorPool) -> None:
        super().__init__(parts, pool)
        rng = pool.generators.generator
        for node in parts:
            if not hasattr(owner := simulators.environment_of(node), "_game_difficulty"):
                raise UnsupportedError("is an emulator that no AtariEnv holds")
            if owner.sound_obs:
                raise UnsupportedError("has sound_obs=True, but no snapshot holds its sound")
            self.instances.append(self._synced(node.value, pool, _PrivateEmulator, owner, rng))

    def recipe(self, part: object) -> Recipe | None:
        private = self._privates.get(id(part))
        return private and (_new_emulator, (private.settings, private.value.stickiness))

    @staticmethod
    def classify(cls: type) -> Kind | None:
        return part_of("atari") if cls.__name__ == "ALEInterface" else None


register(_StickyEmulator, part_of("atari"))
SIMULATOR = Atari
