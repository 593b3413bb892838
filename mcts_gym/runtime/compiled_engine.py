"""The two engines that run kernels as machine code, with a model's rules inlined."""

import functools
from typing import Any

import numpy as np

from mcts_gym.guidance.compiled import NO_VALUES, NO_WEIGHTS, CompiledHeuristic, TableHeuristic
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.guidance.network import NetworkHeuristic
from mcts_gym.guidance.table import Table
from mcts_gym.introspect.objects import identical
from mcts_gym.jit import CompileError, Function
from mcts_gym.jit.cache import short_digest
from mcts_gym.jit.loading import compiler, types_of
from mcts_gym.jit.states import load_state, words_of
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.histories import History, RootHistory, hidden_part
from mcts_gym.model.layout import Layout, as_vector, layout_of
from mcts_gym.model.protocol import Action, State, not_finite
from mcts_gym.model.rules import Rules, check_fields, failure, is_trusted
from mcts_gym.model.rules_trial import has_hidden_randomness
from mcts_gym.model.simulator import METER_CELLS
from mcts_gym.runtime import packed_games, tables
from mcts_gym.runtime import packed_simulator as packed
from mcts_gym.runtime.budget import UNLIMITED
from mcts_gym.runtime.compiled_simulator import (
    CompiledSimulator,
    ContinuousDefaults,
    DefaultRules,
    NonFiniteRewardError,
)
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.generator import CompiledGenerator
from mcts_gym.runtime.index import Index, empty_hash_index
from mcts_gym.runtime.random_numbers import SplitMix64, new_stream
from mcts_gym.runtime.tables import ColumnKind, Columns, States, dtype_of

MAX_STORED_BYTES = 2**31  # Of states, in one table.


class CompiledEngine(Engine):
    """Runs the built-in rules whose states are whole numbers or flat tuples of them."""

    compiled = True
    sim: CompiledSimulator
    _simulator = CompiledSimulator
    _last_call: tuple[object, ...] = ()

    def __init__(
        self,
        description: ModelDescription,
        root: State,
        rng: np.random.Generator,
        heuristics: Heuristics,
        steps_left: int = UNLIMITED,
    ) -> None:
        self.root, self.heuristics, self.description = root, heuristics, description
        self._model_rules: Rules = description.rules
        rules_class: type = type(description.rules)
        self._is_trusted = is_trusted(description.rules)
        self.most_states = MAX_STORED_BYTES // _row_type(States, self._state_words).itemsize
        model_rng = new_stream(rng)
        rules, kernel_root = self._rules(model_rng), self.kernel_state(root)
        self.sim = self._simulator(
            rules=rules,
            rng=model_rng,
            search_rng=new_stream(rng),
            rollout_rng=new_stream(rng),
            root=kernel_root,
            steps_left=steps_left,
            has_hidden_randomness=has_hidden_randomness(rules_class),
            meter=np.zeros(METER_CELLS + 16, np.int64)[8:-8],  # Threads share no cache line.
            fault_state=self.column(States, 1),
            fault=np.zeros(2),
            evaluator=_compiled_heuristic(heuristics.evaluator, NO_VALUES),
            rollout_policy=_compiled_heuristic(heuristics.rollout_policy, NO_WEIGHTS),
            prior=_compiled_heuristic(heuristics.prior, NO_WEIGHTS),
        )
        # One signature to a cache index: processes that add different ones at once can corrupt it.
        digest = short_digest([repr(types_of((rules, kernel_root))).encode()])
        self._variant = f"{rules_class.__name__}_{digest}"

    def run(self, kernel: Function, *arguments: object) -> Any:
        if not identical(call := (kernel, *arguments), self._last_call):  # As in a further slice.
            variant = self._variant if arguments[0] is self.sim else ""
            self._code = compiler().dispatcher_for(kernel, arguments, variant, self._is_trusted)
            self._last_call = call
        try:
            return self._code(*arguments)
        except NonFiniteRewardError:
            action, reward = self.sim.fault
            state = self._faulty_state()
            raise not_finite("reward", reward, state, self.model_action(action)) from None

    def column(self, kind: ColumnKind, rows: int) -> Any:
        return np.zeros(rows, _row_type(kind, self._state_words))

    def table(self, layout: type[Columns], rows: int) -> Columns:
        names, row_types = _row_types(layout, self._state_words)
        together, *others = tables.zeroed_columns(rows, row_types)
        columns = {name: together[name] for name in row_types[0].names or ()}
        return layout(**columns, **dict(zip(names, others, strict=True)))

    def state_in(self, column: Any, row: int) -> State:
        return load_state(column, row, self.root)

    def _rules(self, rng: SplitMix64) -> Rules:
        from mcts_gym.jit.registration import rules_proxy

        return rules_proxy(self._model_rules, DefaultRules)

    @property
    def _state_words(self) -> int:
        return len(words_of(self.root))

    def _faulty_state(self) -> State:
        return self.state_in(self.sim.fault_state, 0)

    def _empty_index(self, capacity: int) -> Index:
        return empty_hash_index(capacity)


def _row_type(kind: ColumnKind, state_words: int) -> np.dtype:
    return np.dtype((np.int64, (state_words,))) if kind is States else dtype_of(kind)


@functools.lru_cache(maxsize=256)
def _row_types(layout: type, state_words: int) -> tuple[list[str], list[np.dtype]]:
    """Return the columns that are not interleaved, and the types of the others and then of each."""
    interleaved, kinds = tables.interleaved_type(layout), tables.kinds_in(layout)
    apart = [name for name in kinds if name not in (interleaved.names or ())]
    return apart, [interleaved, *(_row_type(kinds[name], state_words) for name in apart)]


def run_compiled(kernel: Function, *arguments: object, variant: str = "") -> Any:
    """Call a function that touches no model as machine code."""
    return compiler().dispatcher_for(kernel, arguments, variant, True)(*arguments)


def compiled_for(kernel: Function, *examples: object) -> Function:
    """Return a function that is quick to call, but must be given the very types of the examples."""
    return compiler().entry_point(kernel, examples)


def _compiled_heuristic(part: object, nothing: CompiledHeuristic) -> CompiledHeuristic:
    if isinstance(part, NetworkHeuristic):
        return part.compiled()
    return TableHeuristic(part.rows) if isinstance(part, Table) else nothing


class PackedEngine(CompiledEngine):
    """Runs users' rules, and all others, on states that are packed into rows of words.

    A call of the rules that fails is repeated in Python, which can say on what line.
    """

    _simulator = packed.PackedSimulator

    def run(self, kernel: Function, *arguments: object) -> Any:
        try:
            return super().run(kernel, *arguments)
        except CompileError as error:
            check_fields(self._model_rules)
            if error.method is None:
                raise
            raise CompileError(failure(self._model_rules, error.method, str(error))) from None
        except Exception as error:
            if self.sim.rules.call.method == packed.NO_CALL:
                raise
            raise self._located(error) from None

    def kernel_state(self, state: State) -> State:
        row = np.zeros(self._state_words, np.int64)
        self._layout.write(self._layout.conformed(state, "state"), row[: self._layout.words])
        return packed.PackedState(row)

    def state_in(self, column: Any, row: int) -> State:
        return self._layout.conformed(self._layout.read(column[row]), "state")

    def model_action(self, action: Action) -> Action:
        decoded = self.sim.rules.actions.decoded(int(action))
        return tuple(decoded.ravel().tolist()) if isinstance(decoded, np.ndarray) else decoded

    @functools.cached_property
    def _layout(self) -> Layout:
        return layout_of(hidden_part(self.root))

    @property
    def _state_words(self) -> int:
        return self._layout.words

    def _rules(self, rng: SplitMix64) -> packed.PackedRules:
        from mcts_gym.jit.registration import layout_tag, rules_proxy

        is_continuous, space = self.description.samples_actions, self.description.action_space
        asked, given, result = tables.zeroed_columns(self._state_words, [np.dtype(np.int64)] * 3)
        return packed.PackedRules(
            rules_proxy(self._model_rules, ContinuousDefaults if is_continuous else DefaultRules),
            layout_tag(self._layout),
            _box_actions(space) if is_continuous else packed.ListedActions(),
            CompiledGenerator(rng),
            asked,
            given,
            result,
            tables.as_record(packed.RulesCall()),
        )

    def _faulty_state(self) -> State:
        rules = self.sim.rules
        may_be_changed = rules.call.method in (packed.NO_CALL, packed.STEP, packed.OUTCOME)
        return self.state_in([rules.asked if may_be_changed else rules.given], 0)

    def _located(self, error: Exception) -> Exception:
        """Repeat the call that failed, and return its error with the line, state and action."""
        call, state = self.sim.rules.call, self._faulty_state()
        method = packed.METHODS[call.method]
        self.sim.rng.position[0] = call.rng_position
        others = {
            "action_at": (int(call.index),),
            "count_and_draw": (int(call.index),),
            "step": (int(call.action), self.sim.rng),
            "determinize": (self.sim.rng,),
            "outcome_count": (int(call.action),),
            "outcome": (int(call.action), int(call.index)),
            "observe": (np.zeros(call.index * (method == "observe"), np.float32),),
        }.get(method, ())
        case = f"state {state!r}"
        if method in ("step", "outcome_count", "outcome"):
            case = f"action {self.model_action(call.action)!r} in {case}"
        raised: Exception | None = None
        try:
            with np.errstate(all="ignore", divide="raise"):
                getattr(self.sim.rules, method)(self.kernel_state(state), *others)
        except Exception as repeated:
            raised, error = repeated, repeated if type(repeated) is type(error) else error
        if len(error.args) <= 1:
            report = failure(self._model_rules, method, str(error), raised)
            error.args = (f"{report}\nThis was for {case}.",)
        return error.with_traceback(None)


class PackedHistoryEngine(PackedEngine):
    """Runs users' rules from a belief about their hidden state."""

    _simulator = packed.PackedHistorySimulator
    root: RootHistory

    def kernel_state(self, state: State) -> State:
        packed_state = super().kernel_state(hidden_part(state))
        packed_state.row[-2] = state.number if isinstance(state, History) else 0
        return packed_state

    def state_in(self, column: Any, row: int) -> State:
        hidden = super().state_in([column[row][: self._layout.words]], 0)
        return History(hidden, int(column[row][-2]), self.root)

    @property
    def _state_words(self) -> int:
        players = self.description.player_count if self.description.is_game else 0
        return self._layout.words + players + packed.HISTORY_WORDS

    def _rules(self, rng: SplitMix64) -> packed.PackedRules:
        row_of = functools.cache(lambda state: self.kernel_state(state).row)
        rows = np.array([row_of(each) for each in self.root.particles])
        model = self.description.model.hidden_model  # type: ignore[attr-defined]
        numbers = np.zeros(len(as_vector(model.observe(self.root.hidden))) + 1)
        particles = packed.Particles(rows, numbers[:-1], numbers[-1:], numbers.view(np.int64))
        return super()._rules(rng)._replace(particles=particles)

    def _faulty_state(self) -> State:
        return hidden_part(super()._faulty_state())


class PackedMaxNEngine(PackedEngine):
    """Runs users' games that pay each player."""

    _simulator: type[packed.PackedSimulator] = packed_games.PackedMaxNSimulator

    def _rules(self, rng: SplitMix64) -> packed.PackedRules:
        description, count = self.description, self.description.player_count
        model: Any = getattr(description.model, "hidden_model", description.model)
        rewards, totals, weights = tables.zeroed_columns(count, [np.dtype(np.float64)] * 3)
        root_player = description.player_of(self.root)
        is_zero_sum = count == 2 and model.zero_sum
        returns = packed.PlayerReturns(rewards, totals, weights, root_player, is_zero_sum)
        return packed_games.PackedMaxNRules(*super()._rules(rng)._replace(returns=returns))


class PackedInformationSetEngine(PackedMaxNEngine, PackedHistoryEngine):
    """Runs users' games from what the player to move has seen."""

    _simulator = packed_games.PackedInformationSetSimulator


def _box_actions(box: Any) -> packed.BoxActions:
    low, high = (ends.astype(np.float64).ravel() for ends in (box.low, box.high))
    normalised, entries = tables.zeroed_columns(len(low), [low.dtype] * 2)
    is_single = bool(box.dtype == np.float32)
    return packed.BoxActions(low, high, is_single, normalised, entries, entries.reshape(box.shape))


def compiled_engine_for(description: ModelDescription, root: State) -> type[CompiledEngine]:
    """Return the class of engine for a compilable model."""
    if description.pays_each_player:
        return PackedInformationSetEngine if isinstance(root, History) else PackedMaxNEngine
    if isinstance(root, History):
        return PackedHistoryEngine
    is_plain = is_trusted(description.rules) and all(type(w) is int for w in words_of(root))
    return CompiledEngine if is_plain and not description.samples_actions else PackedEngine
