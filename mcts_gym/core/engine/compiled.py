"""Kernels as machine code, with a model's rules inlined."""

import hashlib
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.core.advice import NO_VALUES, NO_WEIGHTS, Advice, FromTable
from mcts_gym.core.budget import METER_CELLS, UNLIMITED
from mcts_gym.core.columns import (
    Columns,
    States,
    dtype_of,
    interleaved_type,
    kinds_in,
    zeroed_columns,
)
from mcts_gym.core.compiled_model import DefaultRules
from mcts_gym.core.compiled_simulator import CompiledSimulator, NonFiniteRewardError
from mcts_gym.core.contract.rules import may_hide_chance
from mcts_gym.core.engine.base import Engine
from mcts_gym.core.guide import Guide
from mcts_gym.core.index import Index, empty_hash_index
from mcts_gym.core.jit.digest import UNCACHED
from mcts_gym.core.model import State, not_finite
from mcts_gym.core.networks.network import Role
from mcts_gym.core.sources import is_built_in
from mcts_gym.core.states import load_state, words_of
from mcts_gym.core.stream import Stream, stream_from
from mcts_gym.core.table import Table

MAX_STORED_BYTES = 2**31  # Of states, in one table.


class CompiledEngine(Engine):
    """For built-in rules whose states are whole numbers or flat tuples of them."""

    compiled = True
    sim: CompiledSimulator
    _simulator = CompiledSimulator

    def __init__(
        self,
        model: Any,
        root: State,
        rng: np.random.Generator,
        guide: Guide,
        steps_left: int = UNLIMITED,
    ) -> None:
        self.root, self.guide, self.model = root, guide, model
        self._is_own = is_built_in(type(model.rules))
        self.most_states = MAX_STORED_BYTES // self._row_type(States).itemsize
        chance = stream_from(rng)
        rules, kernel_root = self._rules(chance), self.for_kernel(root)
        self.sim = self._simulator(
            rules=rules,
            rng=chance,
            search_rng=stream_from(rng),
            rollout_rng=stream_from(rng),
            root=kernel_root,
            steps_left=steps_left,
            may_hide_chance=may_hide_chance(model.rules),
            meter=np.zeros(METER_CELLS + 16, np.int64)[8:-8],  # Padded, as a stream is.
            fault_state=self.column(States, 1),
            fault=np.zeros(2),
            evaluator=_advice(guide.evaluator, NO_VALUES),
            rollout_policy=_advice(guide.rollout_policy, NO_WEIGHTS),
            prior=_advice(guide.prior, NO_WEIGHTS),
        )
        # One signature to a cache index: processes that add different ones at once can corrupt it.
        types = repr(_types_of((rules, kernel_root)))
        digest = UNCACHED * (UNCACHED in types) + hashlib.sha256(types.encode()).hexdigest()[:12]
        self._variant = f"{type(model.rules).__name__}_{digest}"

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        variant = self._variant if arguments[0] is self.sim else ""
        if parts := _parts_in(arguments):
            variant += f"_{zlib.crc32(' '.join(parts).encode()):x}"
        try:
            return run_compiled(kernel, *arguments, variant=variant, is_own=self._is_own)
        except NonFiniteRewardError:
            action, reward = self.sim.fault
            raise not_finite("reward", reward, self._faulty_state(), self.plain(action)) from None

    def column(self, kind: Any, rows: int) -> Any:
        return np.zeros(rows, self._row_type(kind))

    def table(self, layout: type[Columns], rows: int) -> Columns:
        interleaved, kinds = interleaved_type(layout), kinds_in(layout)
        apart = [name for name in kinds if name not in interleaved.names]
        row_types = [self._row_type(kinds[name]) for name in apart]
        together, *others = zeroed_columns(rows, [interleaved, *row_types])
        columns = {name: together[name] for name in interleaved.names}
        return layout(**columns, **dict(zip(apart, others, strict=True)))

    def state_in(self, column: Any, row: int) -> State:
        return load_state(column, row, self.root)

    def _rules(self, chance: Stream) -> Any:
        from mcts_gym.core.jit.twins import twin_of

        return twin_of(self.model.rules, DefaultRules)

    @property
    def _state_words(self) -> int:
        return len(words_of(self.root))

    def _faulty_state(self) -> State:
        return self.state_in(self.sim.fault_state, 0)

    def _row_type(self, kind: Any) -> Any:
        return np.dtype((np.int64, (self._state_words,))) if kind is States else dtype_of(kind)

    def _empty_index(self, capacity: int) -> Index:
        return empty_hash_index(capacity)


def run_compiled(
    kernel: Callable[..., Any], *arguments: Any, variant: str = "", is_own: bool = True
) -> Any:
    """Call a function as machine code, cached on disk under the name `variant`.

    `is_own` says that no user's code is compiled in.
    """
    from mcts_gym.core.jit.compiler import run

    return run(kernel, arguments, variant, is_own)


def _parts_in(arguments: tuple[Any, ...]) -> list[str]:
    """The classes of the NamedTuples in the arguments' fields: each choice is compiled apart."""
    fields = (field for each in arguments if isinstance(each, tuple) for field in each)
    return [type(field).__name__ for field in fields if isinstance(field, tuple)]


def _types_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype.char, value.ndim, value.flags.c_contiguous, value.flags.writeable
    parts = [_types_of(part) for part in value] if isinstance(value, tuple) else []
    return type(value).__name__, parts


def _advice(part: Any, nothing: Advice) -> Advice:
    if isinstance(part, Role):
        return part.compiled()
    return FromTable(part.rows) if isinstance(part, Table) else nothing
