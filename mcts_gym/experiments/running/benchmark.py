"""One environment's part of a comparison: its rows, and the trials that fill them."""

import contextlib
import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from mcts_gym.arguments import check_bool, check_choice, check_int
from mcts_gym.experiments.policies.policy import PackedPolicy
from mcts_gym.experiments.policies.training import TrainingSpec
from mcts_gym.experiments.problems.games import env_for_agent, pays_each_player, player_count
from mcts_gym.experiments.problems.problem import Problem, can_solve
from mcts_gym.experiments.rows import Row
from mcts_gym.experiments.running.episodes import play_deal, play_episode, play_game
from mcts_gym.experiments.running.players import RandomActor
from mcts_gym.experiments.running.validation import check_agents, warnings_about
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.experiments.spec.tasks import Task
from mcts_gym.experiments.trials.fingerprint import as_json, fingerprint
from mcts_gym.experiments.trials.runner import Calls, Runner, seeded_globals
from mcts_gym.experiments.trials.store import CellRecord, ResultStore, Run
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.runtime.budget import Budget

# By the key of its cell, each trained policy, or else the error that stopped its training.
Trained = Mapping[str, PackedPolicy | str]

MAX_TRIALS = 1_000_000
_MAX_TRAINING_SEEDS = 1_000
_RANDOM_STEPS = 100


@dataclass(frozen=True)
class Design:
    """The experimental design, which all the environments of a comparison share."""

    episodes: int
    budgets: Iterable[float]
    unit: str
    seed: int
    training_seeds: int
    matches: bool
    is_stored: bool

    def __post_init__(self) -> None:
        check_int("episodes", self.episodes, 1, MAX_TRIALS)
        check_int("seed", self.seed, 0, 2**31)
        check_int("training_seeds", self.training_seeds, 1, _MAX_TRAINING_SEEDS)
        check_bool("matches", self.matches)


class RowSpec(NamedTuple):
    """One agent, or those who play each other, at one budget."""

    names: tuple[str, ...]
    budget: float | None
    specs: tuple[AgentSpec, ...]

    def trainings(self) -> set[TrainingSpec]:
        return set().union(*(spec.trainings() for spec in self.specs))


class Benchmark:
    """The work that a task asks for. Making one checks all that can be checked, and stores nothing.

    A row has a cell for each training seed, or one cell if it trains nothing. Each policy that is
    to be trained has a cell for each training seed too.

    Attributes:
        trials: The number of episodes or games in all.
        ignores_budgets: Whether budgets were given, and no agent takes them.
    """

    def __init__(self, task: Task, design: Design) -> None:
        problem, specs, self._scale = task
        self._problem, self._design = problem, design
        self.most_workers = max(int(each.options.get("workers", 1)) for each in specs.values())
        problem.plays_both_sides = design.matches
        budgets = checked_budgets(design.budgets, design.unit)
        self._common = {"problem": problem.identity, "seed": design.seed}
        with problem.make() as env:
            self._sees_full_state = check_agents(problem, specs, env)
            self._with_regret = not design.matches and can_solve(env)
            self._warnings = list(warnings_about(problem, specs, env))
            self._seats = _rotated_seats(env, specs.values()) if design.matches else 0
        self._is_scored = design.matches and not self._seats
        group = len(specs) if self._seats else 1 + design.matches
        self._rows = _rows_of(specs, budgets, design.unit, group)
        self.ignores_budgets = budgets != [None] and all(row.budget is None for row in self._rows)
        self._trials_each = design.episodes * (1 + self._is_scored)
        self.trials = self._trials_each * sum(len(self._seeds_of(row)) for row in self._rows)
        games = self._seats * math.comb(max(len(specs), self._seats), self._seats) or 1
        check_int("The number of episodes in all", self.trials * games, 0, MAX_TRIALS)
        if self._seats:
            self._common["seats"] = self._seats
        if design.is_stored:  # Otherwise there are no earlier episodes to tell apart.
            self._common["behaviour"] = _behaviour_fingerprint(problem)

    def cells(self) -> list[CellRecord]:
        return [*itertools.chain(*self._row_cells), *self._policy_cells.values()]

    def layout(self) -> Run:
        """Return what `Results` needs to report it. The keys are part of the file's format."""
        problem, design = self._problem, self._design
        rows = [
            labels
            | {"budget": row.budget, "is_trained": bool(row.trainings())}
            | {"cells": [cell.key for cell in cells]}
            | {"sees_full_state": [self._sees_full_state.get(name, False) for name in names]}
            for row, cells in zip(self._rows, self._row_cells, strict=True)
            for labels, names in self._lines_of(row)
        ]
        options = {name: _shortened(str(value)) for name, value in problem.given.items()}
        return {
            **{"env": problem.name, "env_options": options, "seed": design.seed},
            **{"episodes": design.episodes, "unit": design.unit, "matches": self._is_scored},
            **({"seats": self._seats} if self._seats else {}),
            "wrappers": [str(wrapper) for wrapper in problem.wrappers],
            "cautions": self._warnings,
            "scale": self._scale and self._scale._asdict(),
            "lines": rows,
        }

    def trainings(self) -> Calls[str]:
        """Return the call that trains each policy, by the key of its cell."""
        return {
            cell.key: functools.partial(_train, training, self._problem, self._training_seed(at))
            for (training, at), cell in self._policy_cells.items()
        }

    def trained_policies(self, store: ResultStore, errors: Mapping[str, str]) -> Trained:
        """Read each policy from the store, or else take its training's error."""
        return {
            key: PackedPolicy(*files, key, frames=training.frames)
            if (files := store.policy(key))
            else errors[key]
            for (training, _), (key, _) in self._policy_cells.items()
        }

    def episodes(self, trained: Trained) -> Calls[tuple[str, int]]:
        """Return the call that plays each trial, by the key of its cell and its number."""
        calls = {}
        for row, cells in zip(self._rows, self._row_cells, strict=True):
            for at, cell in enumerate(cells):
                own = {each: trained[self._policy_cells[each, at].key] for each in row.trainings()}
                shared = self._problem, row.specs, own, self._design.seed, self._with_regret
                play = functools.partial(_play_trial, *shared, bool(self._seats))
                for trial in range(self._trials_each):
                    calls[cell.key, trial] = functools.partial(play, trial)
        return calls

    def save_policies(self, trained: Trained, folder: Path) -> None:
        for (training, at), cell in self._policy_cells.items():
            if isinstance(policy := trained[cell.key], PackedPolicy):
                policy.write(folder / f"{training.algorithm}-seed{at}-{cell.key[:8]}")

    @functools.cached_property
    def _row_cells(self) -> list[list[CellRecord]]:
        return [
            [self._cell(agents=row.specs, training_seed=seed) for seed in self._seeds_of(row)]
            for row in self._rows
        ]

    @functools.cached_property
    def _policy_cells(self) -> dict[tuple[TrainingSpec, int], CellRecord]:
        trainings = sorted({each for row in self._rows for each in row.trainings()}, key=repr)
        return {
            (each, at): self._cell(training=each, seed=self._training_seed(at))
            for each, at in itertools.product(trainings, range(self._design.training_seeds))
        }

    def _lines_of(self, row: RowSpec) -> list[tuple[Row, tuple[str, ...]]]:
        """Return the labels and the agents of each line that a row has in the results."""
        if self._seats:
            return [({"agent": name, "place": at}, (name,)) for at, name in enumerate(row.names)]
        return [(dict(zip(("agent", "opponent"), row.names, strict=False)), row.names)]

    def _cell(self, **settings: object) -> CellRecord:
        return CellRecord.of(self._common | settings)

    def _seeds_of(self, row: RowSpec) -> Collection[int | None]:
        return range(self._design.training_seeds) if row.trainings() else [None]

    def _training_seed(self, number: int) -> int:
        return self._design.seed * _MAX_TRAINING_SEEDS + number


def run_benchmarks(
    benchmarks: Collection[Benchmark], store: ResultStore, runner: Runner, title: str
) -> Trained:
    """Train and play whatever the store lacks, and return the policies.

    All the training goes first, and then all the episodes, so that no worker waits for an
    environment.
    """
    trainings = {key: call for each in benchmarks for key, call in each.trainings().items()}
    missing = {key: call for key, call in trainings.items() if store.policy(key) is None}
    errors = {}
    for key, policy, error in runner.run("Training", missing):
        if error:
            errors[key] = error
        else:
            store.record_policy(key, policy.archive, policy.statistics)
    trained = {k: v for each in benchmarks for k, v in each.trained_policies(store, errors).items()}
    episodes = {key: call for each in benchmarks for key, call in each.episodes(trained).items()}
    runner.fill(store, title, episodes)
    return trained


def checked_budgets(budgets: Iterable[float], unit: str) -> list[float | None]:
    """Return the distinct budgets in rising order, or ``[None]`` if there are none."""
    check_choice("unit", unit, ("simulations", "steps", "seconds"))
    if isinstance(budgets, str) or not isinstance(budgets, Iterable):
        raise ValueError(
            f"budgets must be a list of numbers, such as [100, 1000], not {budgets!r}."
        )
    amounts: list[Any] = [
        int(b) if isinstance(b, float) and b.is_integer() else as_json(b) for b in budgets
    ]
    for amount in amounts:
        Budget(**{unit: amount})
    return sorted(set(amounts)) or [None]


def _rotated_seats(env: gym.Env, specs: Iterable[AgentSpec]) -> int:
    """Return the seats of a game that is reported by returns, or 0 if it is by wins and losses."""
    # Only a clone can tell that a PettingZoo game is not zero-sum, and only a planner needs one.
    is_known = env_for_agent(env) is env or player_count(env) > 2 or any(e.plans() for e in specs)
    return player_count(env) if is_known and pays_each_player(env) else 0


def _rows_of(
    specs: dict[str, AgentSpec], budgets: list[float | None], unit: str, group_size: int
) -> list[RowSpec]:
    rows = []
    for names in itertools.combinations(specs, group_size):
        group = [specs[name] for name in names]
        for budget in budgets if any(each.takes_budget() for each in group) else [None]:
            budgeted = tuple(each.with_budget(unit, budget) for each in group)
            rows.append(RowSpec(names, budget, budgeted))
    return rows


def _shortened(text: str) -> str:
    return text if len(text) < 44 else text[:40] + "…"


def _train(training: TrainingSpec, problem: Problem, seed: int) -> PackedPolicy:
    return training.run(problem, seed).packed()


def _play_trial(
    problem: Problem,
    specs: tuple[AgentSpec, ...],
    trained: dict[TrainingSpec, Any],
    seed: int,
    with_regret: bool,
    rotates: bool,
    trial: int,
) -> Row:
    for policy in trained.values():
        if isinstance(policy, str):
            raise RuntimeError(f"Training failed with {policy}")
    first, *opponents = (spec.with_trained(trained) for spec in specs)
    if rotates:
        return play_deal(problem, (first, *opponents), seed, trial)
    if opponents:
        result = play_game(problem, (first, opponents[0]), seed, trial)
    else:
        result = play_episode(problem, first, seed, trial, with_regret)
    return result | {"training_steps": first.training_steps()}


def _behaviour_fingerprint(problem: Problem) -> str:
    """Return a digest of an environment's classes and of some random play in it.

    Play shows what code does not, such as the contents of a data file. It counts only if it
    repeats, or else an environment with unseeded randomness could never resume.
    """
    with problem.make() as env:
        classes = [type(layer) for layer in WrapperChain(env).all_layers]
    if problem.is_registered and is_built_in(classes[-1]) and not problem.wrappers:
        return fingerprint(classes)  # A built-in game's opponent could take long to play.
    first = _random_play(problem)
    return fingerprint([classes, first if first == _random_play(problem) else None])


def _random_play(problem: Problem) -> list[tuple[str, float, bool]]:
    steps, is_over = [], True
    # An environment that fails on random actions is no reason to refuse the agents.
    with seeded_globals(0), problem.make() as env, contextlib.suppress(Exception):
        actor = RandomActor(env, 0)
        for step in range(_RANDOM_STEPS):
            if is_over:
                observation, info = env.reset(seed=step)
            action = actor.act(observation, info)
            observation, reward, terminated, truncated, info = env.step(action)
            is_over = bool(terminated or truncated)
            steps.append((fingerprint(observation), float(reward), is_over))
    return steps
