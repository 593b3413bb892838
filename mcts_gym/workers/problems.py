"""Sending the model and the root of a move to workers.

All that the model depends on goes at every move, so that no worker can miss a change: a cloned
environment's attributes, and the module globals and class attributes that its code names. A worker
keeps only its clone, with what that has learnt, and native simulators, which are slow to make.
"""

import itertools
import weakref
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from gymnasium.envs.registration import EnvSpec

from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.containment.patches import UndoStack
from mcts_gym.cloning.copying.copier import Copier, disable_finalisers
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.model import ClonedModel, ClonedState
from mcts_gym.cloning.objects.classify import has_finaliser, kind_of
from mcts_gym.cloning.objects.kinds import Contents
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.gym_tools.wrappers import Layers
from mcts_gym.model.protocol import Model, State
from mcts_gym.workers import modules, pickling
from mcts_gym.workers.modules import ImportedState, Namespaces
from mcts_gym.workers.pickling import Reduction, call_receiver

# A clone tells these apart by identity, so a worker must use the same ones at every move.
_CONSTANTS = CodeType, EnvSpec


class SearchProblem(NamedTuple):
    """What a search is of.

    Attributes:
        cloned: The model inside `model`, if that is a clone's.
        heuristics: The planner's functions and tables, which tasks then refer to by number.
    """

    model: Model
    root: State
    cloned: ClonedModel | None
    heuristics: list[object]


@dataclass
class _SentClone:
    """What the workers hold for one clone."""

    number: int
    natives: object = None  # It changes whenever their native simulators become outdated.
    are_natives_known: bool = False


class ProblemSender:
    """Pickles problems for workers that have all received the same ones before."""

    def __init__(self) -> None:
        self._clones = weakref.WeakKeyDictionary[Clone, _SentClone]()
        self.imported, self._numbers = ImportedState(), itertools.count()

    def dumps(self, problem: SearchProblem) -> bytes:
        """Pickle a problem. If it is a clone's, that must be at the root."""
        if problem.cloned is None:
            return self._dumps(problem, None)
        clone = problem.cloned.clone
        working, simulators = clone.working, clone.working.copy.simulators
        if borrowed := next(iter(working.copy.borrowed.values()), None):
            raise RefusalError(f"{borrowed.path} can be used only in this process")
        sent = self._clones.setdefault(clone, _SentClone(next(self._numbers)))
        natives = [(each.instances, [s.read() for s in each.settings]) for each in simulators]
        sent.are_natives_known, sent.natives = natives == sent.natives, natives
        clone.leave()  # Or a global that holds the environment would hold the copy.
        try:
            return self._dumps(problem, clone)
        finally:
            clone.enter(working)

    def _dumps(self, problem: SearchProblem, clone: Clone | None) -> bytes:
        states = [each.read() for each in clone.working.copy.simulators] if clone else []
        live = [each.number for each in self._clones.values()]
        while True:  # The code that a pickle holds may name globals that it does not.
            namespaces = self.imported.read()
            reducer = _Reducer(clone, clone and self._clones[clone], namespaces)
            data = pickling.dumps((problem, namespaces, states, live), reducer, pickling.as_cloned)
            if not self.imported.follow(reducer.code):
                return data


class _Reducer:
    """Says how the parts of one problem are rebuilt, and notes the code among them."""

    def __init__(self, clone: Clone | None, sent: Any, namespaces: Namespaces) -> None:
        self._clone, self._sent = clone, sent
        self.code = list[Any]()
        self._sentinels = {
            id(value): (getattr, (holder, name))
            for holder, values in namespaces
            for name, value in values.items()
            if type(value) is object
        }

    def __call__(self, value: Any) -> Reduction | None:
        cls, clone = type(value), self._clone
        if cls is FunctionType or issubclass(cls, type | ModuleType):
            self.code.append(value)
        elif cls is object:  # It is compared by identity.
            return self._sentinels.get(id(value))
        elif issubclass(cls, _CONSTANTS):
            return call_receiver, ("constant", pickling.dumps(value, pickling.as_cloned))
        elif cls is ClonedState:
            return ClonedState, (value.observation, value.actions, value.player)
        elif clone and value is clone:
            parts = self._sent.number, clone.sources, clone.setup, clone.profile
            return call_receiver, ("clone", *parts)
        elif clone and kind_of(cls).simulator:
            return self._reduce_native(clone, value)
        return None

    def _reduce_native(self, clone: Clone, part: object) -> Reduction:
        sent, simulators = self._sent, clone.working.copy.simulators
        if sent.are_natives_known:
            return call_receiver, ("native", sent.number, id(part))
        if not (recipe := next(filter(None, (each.recipe(part) for each in simulators)), None)):
            raise RefusalError(f"a {type(part).__name__} cannot be made in another process")
        return call_receiver, ("new_native", sent.number, id(part), *recipe)


class ProblemReceiver:
    """Unpickles problems in a worker. Its public methods other than `loads` are the pickle's."""

    def __init__(self) -> None:
        self._clones: dict[int, Clone] = {}
        self._natives: dict[int, dict[int, object]] = {}
        self._constants: dict[bytes, object] = {}
        self._with_finalisers: list[object] = []
        self._simulator_states: list[Contents] = []
        self._written = UndoStack()

    def loads(self, data: bytes) -> SearchProblem:
        self._written.unwind()
        disable_finalisers(self._with_finalisers)
        self._with_finalisers, self._used_natives = [], dict[int, dict[int, object]]()
        self._has_new_code = False
        problem: SearchProblem
        problem, namespaces, self._simulator_states, live = pickling.loads(data, self)
        self._natives |= self._used_natives
        for held in (self._clones, self._natives):
            for number in held.keys() - live:
                del held[number]
        modules.write(namespaces, self._written)
        if problem.cloned and self._has_new_code:  # It has new globals too, which must be found.
            clone = problem.cloned.clone
            clone.copier = Copier(clone.setup, clone.profile, clone.copier.pool)
        return problem

    def capture_root(self, problem: SearchProblem) -> None:
        """Copy the environment that has been received, and make the root a state of that copy."""
        assert problem.cloned is not None
        clone = problem.cloned.clone
        problem.cloned.current_state(problem.root.observation)
        for each, state in zip(clone.working.copy.simulators, self._simulator_states, strict=True):
            each.write(*state)
        problem.root.attach_snapshot(clone.snapshot())

    def blank(self, cls: type) -> object:
        made = kind_of(cls).blank(None)
        if has_finaliser(cls):
            self._with_finalisers.append(made)
        return made

    def clone(
        self, number: int, sources: Layers, setup: CloneSetup, profile: MutationProfile
    ) -> Clone:
        if number not in self._clones:
            self._clones[number] = Clone(sources, setup)
            vars(self._clones[number].profile).update(vars(profile))
        clone = self._clones[number]
        clone.sources, clone.setup = sources, setup
        return clone

    def constant(self, data: bytes) -> object:
        if data not in self._constants:
            self._constants[data] = pickling.loads(data, self)
        self._has_new_code |= isinstance(self._constants[data], CodeType)
        return self._constants[data]

    def native(self, number: int, name: int) -> object:
        return self._natives[number][name]

    def new_native(
        self, number: int, name: int, make: Any, arguments: tuple[object, ...]
    ) -> object:
        return self._used_natives.setdefault(number, {}).setdefault(name, make(*arguments))
