"""Exact snapshots of MuJoCo, on a private model too: `reset` often edits the real one."""

import copy
import functools
import operator
import pickle
import re
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from mcts_gym.cloning.objects.arrays import Region
from mcts_gym.cloning.objects.classify import register
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import UNCOPYABLE, Contents, Kind, Parts, SelfReading
from mcts_gym.cloning.simulators import NativeSimulator, Recipe, SimulatorPool, part_of

# Results of the last step that are not state, but that environments often read before the next.
# Others are saved if the environment's code names them.
_DERIVED = (
    *("xpos", "xquat", "xmat", "xipos", "geom_xpos", "site_xpos", "site_xmat"),
    *("subtree_com", "cvel", "sensordata"),
)
# Contacts and constraints have no fixed size, and most of the library's functions read results.
_READS_MORE = re.compile(r"contact|n(con|efc|island)|efc_\w+|mjd?_\w+")
_READS_STATE_ALONE = re.compile(
    r"mj_(step1?|forward|kinematics|rnePostConstraint|reset\w+|\w*State\w*|name2id|id2name|setConst)"
)
_ARENA = ("efc_", "i", "map_")  # Arrays that move from step to step.
_ASSETS = ("bvh_", "hfield_data", "mesh_", "name", "oct_", "skin_")  # Large, and seldom changed.
_STRUCT_BYTES = 160_000  # About that of an `mjData`, without its arrays.
_STATE = mujoco.mjtState.mjSTATE_INTEGRATION


class _PrivateModel:
    """A copy of an `MjModel`. Its fields are settings to be watched, but for unnamed assets."""

    def __init__(self, source: mujoco.MjModel, names: set[str]) -> None:
        self.value = copy.copy(source)
        options = _arrays_of(source.opt), _arrays_of(self.value.opt)
        self.regions: list[Region] = list(zip(*(each.values() for each in options), strict=True))
        self._settings: list[Any] = list(options[1].values())
        ours = _arrays_of(self.value)
        for name, field in _arrays_of(source).items():
            if name != "tex_data":
                self.regions.append((field, ours[name]))
                if not name.startswith(_ASSETS) or name in names:
                    self._settings.append(ours[name])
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


class _WholeData(bytes):
    """A saved state that also holds a copy of all the data."""

    data: mujoco.MjData

    def __sizeof__(self) -> int:
        return len(self) + int(self.data.nbuffer + self.data.parena) + _STRUCT_BYTES


class _PrivateData:
    """An `MjData` of a private model."""

    def __init__(self, source: mujoco.MjData, model: _PrivateModel, names: set[str]) -> None:
        self._model, self._source = model.value, source
        self.value = mujoco.MjData(self._model)
        self._vector = np.empty(mujoco.mj_stateSize(self._model, _STATE))
        self._saved: list[Any] = [self._vector]
        for name, field in _arrays_of(self.value).items():
            # A named view drops the prefix: `data.geom("x").xmat` reads `geom_xmat`.
            is_read = name in _DERIVED or not names.isdisjoint((name, name.partition("_")[2]))
            if is_read and not name.startswith(_ARENA):
                self._saved.append(field)
        readers = (each for each in names if not _READS_STATE_ALONE.fullmatch(each))
        sleeps = self._model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0))
        self._saves_all = bool(sleeps) or any(map(_READS_MORE.fullmatch, readers))

    def sync_with(self, source: mujoco.MjData) -> None:
        if source is not self.value:
            mujoco.mj_copyData(self.value, self._model, source)

    @functools.cached_property
    def regions(self) -> list[Region]:
        theirs, ours = _arrays_of(self._source), _arrays_of(self.value)
        lasting = [name for name in theirs if not name.startswith(_ARENA)]
        return [(theirs[name], ours[name]) for name in lasting if name in ours]

    def save(self) -> bytes:
        mujoco.mj_getState(self._model, self.value, self._vector, _STATE)
        if not self._saves_all:
            return b"".join(self._saved)
        saved = _WholeData(b"".join(self._saved))
        saved.data = mujoco.MjData(self._model)
        mujoco.mj_copyData(saved.data, self._model, self.value)
        return saved

    def load(self, saved: bytes) -> None:
        if isinstance(saved, _WholeData):
            mujoco.mj_copyData(self.value, self._model, saved.data)
            return
        _scatter(saved, self._saved)
        mujoco.mj_setState(self._model, self.value, self._vector, _STATE)


class Mujoco(NativeSimulator):
    """The models and data of one copy."""

    library, saves_floats = "MuJoCo", True

    def __init__(self, parts: list[ObjectNode], pool: SimulatorPool) -> None:
        super().__init__(parts, pool)
        for part in (node.value for node in parts):
            source = getattr(part, "model", part)
            if id(source) not in self._privates:
                self.settings.append(self._synced(source, pool, _PrivateModel, pool.names))
            if part is not source:
                model = self._privates[id(source)]
                self.instances.append(self._synced(part, pool, _PrivateData, model, pool.names))

    @staticmethod
    def classify(cls: type) -> Kind | None:
        if cls in (mujoco.MjModel, mujoco.MjData):
            return part_of("mujoco")
        is_view = cls.__module__ == "mujoco._structs" and cls.__name__.startswith("_")
        return UNCOPYABLE if is_view else None

    def recipe(self, part: Any) -> Recipe | None:
        if isinstance(part, mujoco.MjData):
            return mujoco.MjData, (part.model,)
        return (pickle.loads, (pickle.dumps(part),)) if isinstance(part, mujoco.MjModel) else None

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
