"""Exact snapshots of MuJoCo, on a private model too: `reset` often edits the real one."""

import copy
import functools
import operator
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from mcts_gym.cloning.objects.arrays import Region
from mcts_gym.cloning.objects.classify import register
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import UNCOPYABLE, Contents, Kind, Parts, SelfReading
from mcts_gym.cloning.simulators import NativeSimulator, SimulatorPool, part_of

# Results of the last step that are not state, but that environments read before the next one.
_DERIVED = (
    *("xpos", "xquat", "xmat", "xipos", "geom_xpos", "site_xpos", "site_xmat"),
    *("subtree_com", "cvel", "sensordata"),
)
_ASSETS = ("bvh_", "hfield_data", "mesh_", "name", "oct_", "skin_")  # Large, and not for steps.
_STATE = mujoco.mjtState.mjSTATE_INTEGRATION


class _PrivateModel:
    """A copy of an `MjModel`. All of its fields but the assets are settings, to be watched."""

    def __init__(self, source: mujoco.MjModel) -> None:
        self.value = copy.copy(source)
        options = _arrays_of(source.opt), _arrays_of(self.value.opt)
        self.regions: list[Region] = list(zip(*(each.values() for each in options), strict=True))
        self._settings: list[Any] = list(options[1].values())
        ours = _arrays_of(self.value)
        for name, field in _arrays_of(source).items():
            if name != "tex_data":
                self.regions.append((field, ours[name]))
                self._settings += [] if name.startswith(_ASSETS) else [ours[name]]
        self._options = [n for n in dir(source.opt) if n[0] != "_" and n not in options[0]]
        self._read_options = operator.attrgetter(*self._options)

    def sync_with(self, source: mujoco.MjModel) -> None:
        if source is not self.value:
            for theirs, ours in self.regions:
                np.copyto(ours, theirs)
            self._write_options(self._read_options(source.opt))

    def read(self) -> Contents:
        return (b"".join(self._settings), self._read_options(self.value.opt)), ()

    def write(self, form: tuple[bytes, Parts], parts: Parts) -> None:
        if form != self.read()[0]:
            _scatter(form[0], self._settings)
            self._write_options(form[1])

    def _write_options(self, values: Parts) -> None:
        for name, value in zip(self._options, values, strict=True):
            setattr(self.value.opt, name, value)


class _PrivateData:
    """An `MjData` of a private model."""

    def __init__(self, source: mujoco.MjData, model: _PrivateModel) -> None:
        self._model, self._source = model.value, source
        self.value = mujoco.MjData(self._model)
        self._vector = np.empty(mujoco.mj_stateSize(self._model, _STATE))
        self._saved: list[Any] = [self._vector, *(getattr(self.value, name) for name in _DERIVED)]

    def sync_with(self, source: mujoco.MjData) -> None:
        if source is not self.value:
            mujoco.mj_copyData(self.value, self._model, source)

    @functools.cached_property
    def regions(self) -> list[Region]:
        theirs, ours = _arrays_of(self._source), _arrays_of(self.value)
        # Those of the arena move from step to step, so no view of them could be kept.
        lasting = [name for name in theirs if not name.startswith(("efc_", "i", "map_"))]
        return [(theirs[name], ours[name]) for name in lasting if name in ours]

    def save(self) -> bytes:
        mujoco.mj_getState(self._model, self.value, self._vector, _STATE)
        return b"".join(self._saved)

    def load(self, saved: bytes) -> None:
        _scatter(saved, self._saved)
        mujoco.mj_setState(self._model, self.value, self._vector, _STATE)


class Mujoco(NativeSimulator):
    """The models and data of one copy."""

    library = "MuJoCo"

    def __init__(self, parts: list[ObjectNode], pool: SimulatorPool) -> None:
        super().__init__(parts, pool)
        for part in (node.value for node in parts):
            source = getattr(part, "model", part)
            if id(source) not in self._privates:
                self.settings.append(self._synced(source, pool, _PrivateModel))
            if part is not source:
                model = self._privates[id(source)]
                self.instances.append(self._synced(part, pool, _PrivateData, model))

    @staticmethod
    def classify(cls: type) -> Kind | None:
        if cls in (mujoco.MjModel, mujoco.MjData):
            return part_of("mujoco")
        is_view = cls.__module__ == "mujoco._structs" and cls.__name__.startswith("_")
        return UNCOPYABLE if is_view else None

    def memory(self) -> Iterator[Region]:
        for private in self._privates.values():
            yield from private.regions
            yield from ((ours, ours) for _, ours in private.regions)


def _arrays_of(struct: object) -> dict[str, np.ndarray]:
    fields = {name: getattr(struct, name, None) for name in dir(struct) if name[0] != "_"}
    return {name: f for name, f in fields.items() if isinstance(f, np.ndarray) and f.size}


def _scatter(data: bytes, fields: list[np.ndarray]) -> None:
    start = 0
    for field in fields:
        if field.size:
            field.data.cast("B")[:] = data[start : (start := start + field.nbytes)]


register(_PrivateModel, SelfReading("MuJoCo model"))
SIMULATOR = Mujoco
