"""The compiled engine of users' rules, and of any whose states are not flat tuples of numbers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.core.columns import as_record, zeroed_columns
from mcts_gym.core.compiled_model import ContinuousDefaults, DefaultRules
from mcts_gym.core.contract.declaration import check_fields
from mcts_gym.core.engine.compiled import CompiledEngine
from mcts_gym.core.jit import CompileError
from mcts_gym.core.model import Action, State, draws_actions
from mcts_gym.core.packed import rules as packed
from mcts_gym.core.packed.draws import Draws
from mcts_gym.core.packed.layout import Layout, layout_of
from mcts_gym.core.packed.rules import (
    BoxActions,
    Call,
    ListedActions,
    PackedRules,
    PackedSimulator,
    Words,
)
from mcts_gym.core.sources import failure
from mcts_gym.core.stream import Stream


class PackedEngine(CompiledEngine):
    """A call of the rules that fails is repeated in Python, which can say on what line."""

    _simulator = PackedSimulator

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return super().run(kernel, *arguments)
        except CompileError as error:
            check_fields(self.model.rules)
            if error.method is None:
                raise
            raise CompileError(failure(self.model.rules, error.method, str(error))) from None
        except Exception as error:
            if self.sim.rules.call.method == packed.NO_CALL:
                raise
            raise self._located(error) from None

    def for_kernel(self, state: State) -> State:
        row = np.zeros(self._state_words, np.int64)
        self._layout.write(self._layout.conformed(state, "state"), row)
        return Words(row)

    def state_in(self, column: Any, row: int) -> State:
        return self._layout.conformed(self._layout.read(column[row]), "state")

    def plain(self, action: Any) -> Action:
        decoded = self.sim.rules.actions.decoded(int(action))
        return tuple(decoded.ravel().tolist()) if isinstance(decoded, np.ndarray) else decoded

    @functools.cached_property
    def _layout(self) -> Layout:
        return layout_of(self.root)

    @property
    def _state_words(self) -> int:
        return self._layout.words

    def _rules(self, chance: Stream) -> PackedRules:
        from mcts_gym.core.jit.twins import form_of, twin_of

        model, is_continuous = self.model, draws_actions(self.model)
        asked, given, result = zeroed_columns(self._state_words, [np.dtype(np.int64)] * 3)
        return PackedRules(
            twin_of(model.rules, ContinuousDefaults if is_continuous else DefaultRules),
            form_of(self._layout),
            _box_actions(model.action_space) if is_continuous else ListedActions(),
            Draws(chance),
            asked,
            given,
            result,
            as_record(Call()),
        )

    def _faulty_state(self) -> State:
        return self.state_in([self.sim.rules.asked], 0)

    def _located(self, error: Exception) -> Exception:
        call, state = self.sim.rules.call, self._faulty_state()
        method, self.sim.rng.position[0] = packed.METHODS[call.method], call.luck
        others = {
            "action_at": (int(call.index),),
            "count_and_draw": (int(call.index),),
            "step": (int(call.action), self.sim.rng),
            "outcome_count": (int(call.action),),
            "outcome": (int(call.action), int(call.index)),
            "observe": (np.zeros(call.index * (method == "observe"), np.float32),),
        }.get(method, ())
        case = f"state {state!r}"
        if method in ("step", "outcome_count", "outcome"):
            case = f"action {self.plain(call.action)!r} in {case}"
        raised: Exception | None = None
        try:
            with np.errstate(all="ignore", divide="raise"):
                getattr(self.sim.rules, method)(self.for_kernel(state), *others)
        except Exception as repeated:
            raised, error = repeated, repeated if type(repeated) is type(error) else error
        if len(error.args) <= 1:
            report = failure(self.model.rules, method, str(error), raised)
            error.args = (f"{report}\nThis was for {case}.",)
        return error.with_traceback(None)


def _box_actions(box: Any) -> BoxActions:
    low, high = (ends.astype(np.float64).ravel() for ends in (box.low, box.high))
    shares, entries = zeroed_columns(len(low), [low.dtype] * 2)
    is_single = bool(box.dtype == np.float32)
    return BoxActions(low, high, is_single, shares, entries, entries.reshape(box.shape))
