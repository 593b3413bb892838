"""Compiled models whose states hold arrays, or whose actions are continuous."""

import copy
import os
import pickle
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from gymnasium.spaces import Box, MultiDiscrete
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numba.core.runtime import _nrt_python, rtsys

from mcts_gym import CompiledModel, solve
from mcts_gym.model.layout import layout_of
from mcts_gym.planners import UCT, AlphaBeta, GraphSearch, MonteCarlo, UGapE


class Position(NamedTuple):
    board: np.ndarray
    turn: int


class TicTacToe(NamedTuple):
    def player(self, state):
        return state.turn

    def has_line(self, board, mark):
        found = board[0, 0] == board[1, 1] == board[2, 2] == mark
        found |= board[0, 2] == board[1, 1] == board[2, 0] == mark
        for at in range(3):
            found |= board[at, 0] == board[at, 1] == board[at, 2] == mark
            found |= board[0, at] == board[1, at] == board[2, at] == mark
        return found

    def action_count(self, state):
        return 0 if self.has_line(state.board, 2 - state.turn) else (state.board == 0).sum()

    def action_at(self, state, index):
        return np.flatnonzero(state.board == 0)[index]

    def step(self, state, action, rng):
        state.board[action // 3, action % 3] = state.turn + 1
        after = Position(state.board, 1 - state.turn)
        reward = (1 - 2 * state.turn) * self.has_line(state.board, state.turn + 1)
        return after, reward, self.action_count(after) == 0

    def outcome_count(self, state, action):
        return 1

    def outcome(self, state, action, index):
        after, reward, terminated = self.step(state, action, None)
        return 1.0, after, reward, terminated


EMPTY = Position(np.zeros((3, 3), np.int8), 0)
GAME = CompiledModel(TicTacToe(), initial_state=EMPTY, return_range=(-1, 1), max_actions=9)
# Against opposite corners, only an edge holds the draw.
CORNERS = Position(np.array([[1, 0, 0], [0, 2, 0], [0, 0, 1]]), 1)


def test_the_exact_solution_of_tic_tac_toe():
    solution = solve(GAME)
    assert solution.value(EMPTY) == 0
    assert solution.action_values(CORNERS) == {1: 0, 2: 1, 3: 0, 5: 0, 6: 1, 7: 0}
    # Of the game's 5,478 positions, 958 are final.
    assert solution._solver[0]._graph.used.nodes == 5_478 - 958


@pytest.mark.parametrize(
    "planner",
    [
        UCT(simulations=5_000),
        UCT(simulations=2_000, evaluator=lambda state: 0.0 * state.board.sum()),
        UCT(simulations=2_000, table_size=4_000, evaluator=lambda state: 0.0),
        AlphaBeta(),
        GraphSearch(steps=5_000),
        UGapE(epsilon=0.5, delta=0.1),
    ],
    ids=lambda planner: type(planner).__name__,
)
def test_planners_hold_the_draw_and_leave_the_state_alone(planner):
    assert planner.plan(GAME, CORNERS, seed=0).action in (1, 3, 5, 7)
    assert CORNERS.board.sum() == 4


def test_a_tree_can_be_shown_and_reused():
    planner = UCT(simulations=3_000, solver=False)
    tree = planner.search(GAME, EMPTY, seed=0)
    assert len(tree.principal_line()) > 3
    after = GAME.sample(EMPTY, tree.decision.action, None)[0]
    assert sum(planner.search(GAME, after, seed=0, reuse=tree).decision.visits.values()) > 3_100


def test_states_behave_as_values():
    first, second = GAME.sample(EMPTY, 4, None)[0], GAME.sample(EMPTY, 4, None)[0]
    assert type(first) is Position
    assert first == second != GAME.sample(EMPTY, 5, None)[0]
    assert len({first, second, pickle.loads(pickle.dumps(first)), copy.deepcopy(first)}) == 1
    assert (first.board == 1).tolist() == [[0, 0, 0], [0, 1, 0], [0, 0, 0]]
    made = first.board.copy(), first.board + 1, first.board[0]
    assert {type(each) for each in made} == {np.ndarray}
    assert (first.board.sum(), (first.board != 0).sum()) == (1, 1)
    assert np.isscalar(first.board.max())
    with pytest.raises(ValueError, match="read-only"):
        first.board[0, 0] = 1


NUMBERS = st.integers(-(2**62), 2**62) | st.floats(allow_nan=False)
DTYPES = st.sampled_from(["bool", "int8", "uint16", "int64", "float32", "float64"])
ARRAYS = DTYPES.flatmap(
    lambda dtype: arrays.arrays(
        dtype, arrays.array_shapes(max_side=3), elements={"allow_nan": False}
    )
)


@given(st.recursive(NUMBERS | ARRAYS, lambda part: st.lists(part, min_size=1).map(tuple)))
def test_any_state_survives_its_row(state):
    layout = layout_of(state)
    row, kept = np.zeros(layout.words, np.int64), layout.conformed(state, "state")
    layout.write(kept, row)
    back = layout.conformed(layout.read(row), "state")
    assert back == state
    assert hash(back) == hash(kept)


class Mixed(NamedTuple):
    """Returns arrays in other dtypes and orders than it was given."""

    def action_count(self, state):
        return 1

    def step(self, state, action, rng):
        (flags, count), grid, level = state
        after = (np.logical_not(flags), count + 1), grid.T * 2.0, np.int8(3)
        return after, 100 * flags[0] + grid[0, 1] + level, count == 2


def test_results_are_converted_to_the_first_states_types():
    start = (np.array([True, False, True]), 0), np.array([[0, 1], [5, 0]], np.float32), 0.5
    model = CompiledModel(Mixed())
    assert MonteCarlo().plan(model, start).value == 101.5 + 13 + 107
    after = model.sample(start, 0, None)[0]
    assert (after[1].dtype, after[1].tolist(), after[2]) == (np.float32, [[0, 10], [2, 0]], 3.0)


def test_what_rules_allocate_is_freed():
    start = (np.array([True, False, True]), 0), np.zeros((2, 2), np.float32), 0.5
    MonteCarlo().plan(CompiledModel(Mixed()), start)
    _nrt_python.memsys_enable_stats()
    try:
        MonteCarlo().plan(CompiledModel(Mixed()), start)
        counts = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert counts.alloc == counts.free >= 6_000


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (Position(np.zeros((3, 4), np.int8), 0), r"state\.board must be .* shape \(3, 3\), not"),
        (Position(np.zeros((3, 3)), 0), "must be an array of int8 .*, not an array of float64"),
        (Position(np.full((3, 3), 300), 0), "do not fit in int8"),
        (Position([[0] * 3] * 3, 0), "must be an array"),
        (Position(EMPTY.board, 0.5), r"state\.turn must be a whole number"),
        (Position(EMPTY.board, 2**63), "fit in 64 bits"),
        ((EMPTY.board,), r"must be Position\(board: "),
        (EMPTY.board, r"must be Position\(board: "),
    ],
)
def test_a_state_of_another_form_is_refused(state, message):
    for use in (UCT().plan, lambda model, state: model.sample(state, 0, None)):
        with pytest.raises(ValueError, match=message):
            use(GAME, state)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (np.broadcast_to(0, (10**6, 10**6)), "8,000,000,000,000 bytes, and the limit is 65,536"),
        ((np.zeros(8_192), 0), "65,544 bytes"),
        ((0,) * 1_001, "Put the numbers in an array"),
        ((0, np.array(["a"])), r"state\[1\] is an array of <U1"),
        *((each, "A compiled model's state is") for each in (np.zeros(0), [0], (), None, 1j)),
    ],
)
def test_what_cannot_be_a_state_is_refused(state, message):
    with pytest.raises(ValueError, match=message):
        UCT().plan(CompiledModel(Mixed()), state)
    if state is not None:
        with pytest.raises(ValueError, match=message):
            CompiledModel(Mixed(), initial_state=state)


class Scatter(NamedTuple):
    def action_count(self, state):
        return 2

    def step(self, state, action, rng):
        state[0] = rng.random()
        return state, 1.0 * action, False

    def outcome_count(self, state, action):
        return 1

    def outcome(self, state, action, index):
        state[0] += 1 + action
        return 1.0, state, 0.0, False


@pytest.mark.long
def test_stored_states_have_a_limit_in_bytes(monkeypatch):
    model, start = CompiledModel(Scatter()), np.zeros(128)
    monkeypatch.setattr("mcts_gym.runtime.compiled_engine.MAX_STORED_BYTES", 3_000 * start.nbytes)
    tree = UCT(simulations=20_000, horizon=30, outcome_widening=0.9).search(model, start, seed=0)
    assert (tree.decision.action, tree.decision.simulations) == (1, 20_000)
    assert len(tree._shown.tree.kept.state) == 3_000
    stopped = GraphSearch(steps=10**6).plan(model, start, seed=0)
    assert (stopped.stopped_by, stopped.steps < 6_000) == ("memory", True)
    with pytest.raises(ValueError, match="more than 3,000 states"):
        solve(model).value(start)
    with pytest.raises(ValueError, match=r"horizon, with states of this size, .* to 3,000"):
        AlphaBeta(horizon=5_000).plan(model, start)


class Aim(NamedTuple):
    target: np.ndarray

    def step(self, state, action, rng):
        after = state + action[:, 0]
        return after, -((after - self.target) ** 2).sum(), True


PLANE = Box(np.float32([[-1], [0]]), np.float32([[1], [4]]))
AIM = CompiledModel(Aim(np.array([0.5, 3.0])), action_space=PLANE, initial_state=np.zeros(2))


@pytest.mark.parametrize("evaluator", [None, lambda state: 0.0], ids=["compiled", "python"])
def test_continuous_actions(evaluator):
    decision = UCT(simulations=10_000, evaluator=evaluator).plan(AIM, np.zeros(2), seed=0)
    assert decision.action == pytest.approx((0.5, 3.0), abs=0.3)
    assert np.mean(list(decision.values), axis=0) == pytest.approx((0, 2), abs=0.25)
    for action, value in decision.values.items():
        assert np.float32(action).reshape(2, 1) in PLANE
        assert AIM.sample(np.zeros(2), action, None)[1] == pytest.approx(value, rel=1e-12)


def test_continuous_actions_are_checked():
    for action in [(2.0, 1.0), (0.0,), (np.nan, 1.0), "left", None]:
        with pytest.raises(ValueError, match="An action is a point of Box"):
            AIM.sample(np.zeros(2), action, None)
    for space in (Box(-np.inf, 1, (1,)), Box(0, 3, (1,), int), MultiDiscrete([2]), 2):
        with pytest.raises(ValueError, match="action_space must be"):
            CompiledModel(AIM.rules, action_space=space)
    with pytest.raises(TypeError, match=r"remove Mixed\.action_count"):
        CompiledModel(Mixed(), action_space=PLANE)
    with pytest.raises(TypeError, match="give action_space=Box"):
        CompiledModel(AIM.rules)
    with pytest.raises(ValueError, match="continuous"):
        MonteCarlo().plan(AIM, np.zeros(2))


def test_a_subclass_may_draw_its_own_actions():
    class Lazy(CompiledModel):
        def sample_action(self, state, rng):
            return 0.0, 1.0

    assert UCT().plan(Lazy(AIM.rules, action_space=PLANE), np.zeros(2)).action == (0, 1)


def test_a_model_can_be_sent_to_another_process():
    planner = UCT(simulations=100)
    sent = pickle.loads(pickle.dumps(AIM))
    assert planner.plan(sent, np.zeros(2), seed=0) == planner.plan(AIM, np.zeros(2), seed=0)


@pytest.mark.long
def test_a_state_class_redefined_with_another_shape():
    def counting(size):
        class Tally(NamedTuple):
            marks: np.ndarray
            is_late: int

        class Rules(NamedTuple):
            def action_count(self, state):
                return 1

            def step(self, state, action, rng):
                if state.is_late:
                    return state, state.marks.sum(), True
                return Tally(state.marks + 1, True), 0, False

        return MonteCarlo().plan(CompiledModel(Rules()), Tally(np.zeros(size), 0)).value

    assert [counting(2), counting(3), counting(2)] == [2, 3, 2]


def test_with_compiling_switched_off():
    script = (
        "from tests.runtime.test_array_states import *; from mcts_gym.envs import SailingModel\n"
        "print(AlphaBeta().plan(GAME, CORNERS).value, UCT().plan(AIM, np.zeros(2), seed=0))\n"
        "print(GraphSearch(steps=300).plan(SailingModel(3), (0, 0, 0, 0), seed=0).value)\n"
        "print(UCT(simulations=200).plan(SailingModel(3), (0, 0, 0, 0), seed=0).value)"
    )
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"NUMBA_DISABLE_JIT": setting}
        )
        for setting in "01"
    ]
    assert printed[0] == printed[1]


class TopBit(NamedTuple):
    """The first move sets a bitboard's top bit, and the second is paid by shifting it down."""

    place: int = 63

    def action_count(self, board):
        return 2

    def step(self, board, action, rng):
        place = np.uint64(self.place)
        if board:
            return board, float(board >> place) * action, True
        return np.uint64(1) << place, 0.0, False


@pytest.mark.long
def test_an_unsigned_state_keeps_its_top_bit_and_shifts_in_zeros():
    model, planner = CompiledModel(TopBit()), UCT(simulations=50)
    board = model.sample(np.uint64(0), 0, np.random.default_rng(0))[0]
    assert planner.plan(model, np.uint64(0), seed=0).value > 0.5
    assert planner.plan(model, board, seed=0).values == {0: 0, 1: 1}


def test_a_box_whose_width_overflows_is_refused():
    with pytest.raises(ValueError, match="overflows"):
        CompiledModel(TopBit(), action_space=Box(-3e38, 3e38, (1,)))
