"""Alpha-beta search."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.arguments import Seed, as_generator, check_int
from mcts_gym.guidance.heuristics import Evaluator
from mcts_gym.jit import jitable
from mcts_gym.model.description import UNKNOWN_RANGE
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.simulator import FINISHED, SIMULATIONS, Column, Simulator
from mcts_gym.planners.base import AnytimePlanner, Estimate, decision_from
from mcts_gym.runtime.budget import may_continue, spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.random_numbers import is_deterministic
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Longs, States

NONE = -1
_LONGEST_LINE = 32
_IS_RANDOM = (
    "AlphaBeta needs a model without chance, but this one draws random numbers. "
    "Use UCT or SparseSampling."
)


class Stack(NamedTuple):
    """One row for each depth. Values are returns from the root, from player 0's side."""

    state: States
    earned: Floats
    weight: Floats
    alpha: Floats
    beta: Floats
    count: Longs
    tried: Longs
    first: Longs  # The index that is tried before the others.
    action: Actions  # The one being searched.
    killer: Actions  # The last one to cause a cut-off at this depth.
    has_killer: Bytes
    line_length: Longs  # That of the best line from this depth.


class RootMoves(NamedTuple):
    order: Longs  # Indices of the root's actions.
    leaves: Longs
    value: Floats
    lines: Actions  # The best line from each of the first depths, `_LONGEST_LINE` rows apart.


@dataclass(slots=True)
class Iteration:
    """Where the present iteration of deepening has got to."""

    limit: int  # The depth of this iteration.
    depth: int = NONE  # NONE between iterations.
    answer: int = NONE
    was_cut: bool = False  # Whether the limit has ended any line of this iteration.


class Limits(NamedTuple):
    """How far the search looks, and the range of the returns that it can find."""

    horizon: int
    discount: float
    least: float
    greatest: float


@dataclass(frozen=True, kw_only=True, repr=False)
class AlphaBeta(AnytimePlanner):
    """Alpha-beta with killer moves, the exact baseline of "Improved Monte-Carlo Search" (Kocsis et
    al., 2006).

    Its simulations are the leaves that it evaluates. With no budget it runs to the end. Cut short
    with no evaluator, it picks at random, as in the paper. With an evaluator and a budget it
    deepens one step at a time, and answers from the deepest search. Pruning leaves only bounds on
    the other actions, so the decision lists the chosen one alone. Steps must be deterministic.

    Attributes:
        evaluator: The value of a state at the depth limit: a function or a `Table`.
    """

    evaluator: Evaluator | None = None

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        sim, horizon = engine.sim, self._lookahead()
        check_int("horizon, with states of this size,", horizon, 1, engine.most_states)
        count = sim.action_count(sim.root)
        moves, stack = engine.table(RootMoves, count), engine.table(Stack, horizon)
        moves = moves._replace(lines=engine.column(Actions, _LONGEST_LINE**2))
        moves.order[:] = engine.as_column(rng.permutation(count))
        deepens = self.evaluator is not None and not self.is_unlimited()
        iteration = engine.record(Iteration(limit=1 if deepens else horizon))
        # An evaluator may stray outside the range of real returns.
        window = self._return_range(engine.description) if self.evaluator is None else UNKNOWN_RANGE
        limits = Limits(horizon, float(self.discount), *window)
        arguments = (sim, stack, moves, iteration, limits)
        stopped_by = spend(self, sim.meter, lambda: engine.run(search, *arguments))
        if stopped_by == "solved" and not sim.confirm_determinism():
            raise ValueError(_IS_RANDOM)
        answered = iteration.answer != NONE and (deepens or stopped_by == "solved")
        index = int(iteration.answer if answered else rng.integers(count))
        value = float(moves.value[index]) if answered else math.nan
        chosen = Estimate(sim.action_at(sim.root, index), value, int(moves.leaves[index]))
        later = map(engine.model_action, moves.lines[1 : int(stack.line_length[0] * answered)])
        return decision_from([chosen] * bool(answered), chosen, [sim.meter], stopped_by, later)


def search(
    sim: Simulator, stack: Stack, moves: RootMoves, iteration: Iteration, limits: Limits
) -> None:
    while may_continue(sim.meter):
        if iteration.depth == NONE:
            stack.earned[0], stack.weight[0] = 0.0, 1.0
            stack.alpha[0], stack.beta[0] = limits.least, limits.greatest
            enter(sim, stack, 0, sim.root)
            iteration.depth, iteration.was_cut = 0, False
        depth = iteration.depth
        state = sim.load(stack.state, depth)
        action = stack.action[depth] = sim.action_at(state, next_index(stack, moves, depth))
        rng_before = sim.rng_state()
        outcome = sim.step(state, action)
        if not is_deterministic(sim, rng_before, state, action, outcome):
            raise ValueError(_IS_RANDOM)
        state, reward, terminated = outcome
        value = stack.earned[depth] + stack.weight[depth] * reward
        weight = stack.weight[depth] * limits.discount
        if not terminated and sim.action_count(state) > 0:
            if depth + 1 < iteration.limit:
                stack.earned[depth + 1], stack.weight[depth + 1] = value, weight
                stack.alpha[depth + 1] = stack.alpha[depth]
                stack.beta[depth + 1] = stack.beta[depth]
                enter(sim, stack, depth + 1, state)
                iteration.depth += 1
                continue
            value += weight * sim.evaluate(state, depth + 1)
            iteration.was_cut = True
        sim.meter[SIMULATIONS] += 1
        moves.leaves[moves.order[stack.tried[0] - 1]] += 1
        pass_up(sim, stack, moves, iteration, value)
        if iteration.depth == NONE:
            sim.meter[FINISHED] = not iteration.was_cut or iteration.limit == limits.horizon
            iteration.limit += 1
            try_first(moves, iteration.answer)


@jitable
def enter(sim: Simulator, stack: Stack, depth: int, state: State) -> None:
    """Push a state on the stack, with the killer move first if it is legal there."""
    sim.store(stack.state, depth, state)
    stack.count[depth], stack.tried[depth], stack.first[depth] = sim.action_count(state), 0, 0
    if stack.has_killer[depth]:
        for index in range(stack.count[depth]):
            if sim.action_at(state, index) == stack.killer[depth]:
                stack.first[depth] = index
                break


@jitable
def next_index(stack: Stack, moves: RootMoves, depth: int) -> int:
    turn = int(stack.tried[depth])
    stack.tried[depth] += 1
    if depth == 0:
        return int(moves.order[turn])
    return int(stack.first[depth]) if turn == 0 else turn - int(turn <= stack.first[depth])


@jitable
def pass_up(
    sim: Simulator, stack: Stack, moves: RootMoves, iteration: Iteration, value: float
) -> None:
    """Give a move's value to its node, and so on upwards while that finishes the node."""
    later = 0  # The length of the line after the move.
    while iteration.depth != NONE:
        depth = iteration.depth
        maximises = sim.sign(sim.load(stack.state, depth)) > 0
        improves = value > stack.alpha[depth] if maximises else value < stack.beta[depth]
        if improves and maximises:
            stack.alpha[depth] = value
        elif improves:
            stack.beta[depth] = value
        is_best = improves or stack.tried[depth] == 1
        if is_best and depth < _LONGEST_LINE:
            keep_line(stack, moves.lines, depth, later)
        later = stack.line_length[depth]
        if is_best and depth == 0:
            iteration.answer = moves.order[stack.tried[0] - 1]
            moves.value[iteration.answer] = value
        if stack.alpha[depth] >= stack.beta[depth]:
            stack.killer[depth], stack.has_killer[depth] = stack.action[depth], 1
        elif stack.tried[depth] < stack.count[depth]:
            return
        value = stack.alpha[depth] if maximises else stack.beta[depth]
        iteration.depth -= 1


@jitable
def keep_line(stack: Stack, lines: Column[Action], depth: int, later: int) -> None:
    """Make a depth's best line its present move, and then `later` moves of the next depth's."""
    first, stack.line_length[depth] = depth * _LONGEST_LINE, 1 + later
    lines[first] = stack.action[depth]
    for step in range(later):
        lines[first + 1 + step] = lines[first + _LONGEST_LINE + step]


@jitable
def try_first(moves: RootMoves, index: int) -> None:
    """Put the last answer first, so that even an unfinished iteration can only improve on it."""
    carried = index
    for turn in range(len(moves.order)):
        moves.order[turn], carried = carried, moves.order[turn]
        if carried == index:
            break
