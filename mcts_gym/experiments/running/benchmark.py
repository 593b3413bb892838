"""One environment's part of a comparison: its rows, and the trials that fill them."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.arguments import check_bool, check_choice, check_int
from mcts_gym.experiments.policies.policy import PackedPolicy
from mcts_gym.experiments.policies.training import Training
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.running.episodes import play_episode, play_game
from mcts_gym.experiments.running.players import RandomActor
from mcts_gym.experiments.running.validation import cautions_about, check_on
from mcts_gym.experiments.spec.agents import Entrant
from mcts_gym.experiments.spec.tasks import Task
from mcts_gym.experiments.trials.fingerprint import as_json, fingerprint
from mcts_gym.experiments.trials.runner import Calls, Runner, seeded_globals
from mcts_gym.experiments.trials.store import Store
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.runtime.budget import Budget


class Line(NamedTuple):
    """A row of the results: one agent, or a pair of them, at one budget."""

    names: tuple[str, ...]
    budget: float | None
    entrants: tuple[Entrant, ...]

    def trainings(self) -> set[Training]:
        return set().union(*(entrant.trainings() for entrant in self.entrants))


def checked_budgets(budgets: Iterable[float], unit: str) -> list[Any]:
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


def lines_of(
    entrants: dict[str, Entrant], budgets: list[Any], unit: str, matches: bool
) -> list[Line]:
    lines = []
    for names in itertools.combinations(entrants, 2 if matches else 1):
        group = [entrants[name] for name in names]
        for budget in budgets if any(each.takes_budget() for each in group) else [None]:
            funded = tuple(each.with_budget(unit, budget) for each in group)
            lines.append(Line(names, budget, funded))
    return lines


MAX_TRIALS = 1_000_000
_MAX_TRAINING_SEEDS = 1_000


@dataclass(frozen=True)
class Design:
    """What all the environments of a comparison share."""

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

    @property
    def trials(self) -> int:
        """Of each cell."""
        return self.episodes * (2 if self.matches else 1)


class Contest:
    """Making one checks all that can be checked, and stores nothing."""

    def __init__(self, task: Task, design: Design, scale: dict[str, Any] | None = None) -> None:
        problem, entrants = task
        self._problem, self._design, self._scale = problem, design, scale
        problem.plays_both_sides = design.matches
        budgets = checked_budgets(design.budgets, design.unit)
        self.ignores_budgets = budgets != [None] and not any(
            each.takes_budget() for each in entrants.values()
        )
        self._lines = lines_of(entrants, budgets, design.unit, design.matches)
        self.trials = design.trials * sum(len(self._seeds_of(line)) for line in self._lines)
        check_int("The number of episodes in all", self.trials, 0, MAX_TRIALS)
        self._common = {"problem": problem.identity, "seed": design.seed}
        self._with_regret = check_on(problem, entrants)
        with problem.make() as env:
            self._cautions = list(cautions_about(problem, entrants, env))
        if design.is_stored:  # Otherwise there are no earlier episodes to tell apart.
            self._common["behaviour"] = behaviour_of(problem)
        self._trained: dict[tuple[Training, int], PackedPolicy | str] = {}

    def layout(self, store: Store) -> dict[str, Any]:
        """Files its cells, and returns what `Results` needs to report them."""
        problem, design = self._problem, self._design
        self._cells = [
            [store.cell(self._settings(line, at)) for at in self._seeds_of(line)]
            for line in self._lines
        ]
        trainings = sorted(set().union(*(line.trainings() for line in self._lines)), key=repr)
        self._policy_cells = {
            (training, at): store.cell(
                {**self._common, "training": training, "seed": self._training_seed(at)}
            )
            for training, at in itertools.product(trainings, range(design.training_seeds))
        }
        return {
            **{"env": problem.name, "env_options": _shown(problem.given), "seed": design.seed},
            **{"episodes": design.episodes, "unit": design.unit, "matches": design.matches},
            "wrappers": [str(wrapper) for wrapper in problem.wrappers],
            **{"cautions": self._cautions, "scale": self._scale},
            "lines": [_line_layout(*pair) for pair in zip(self._lines, self._cells, strict=True)],
        }

    def trainings(self, store: Store) -> Calls:
        """Those that the store lacks, by their cells."""
        return {
            cell: functools.partial(training.run_and_pack, self._problem, self._training_seed(at))
            for (training, at), cell in self._policy_cells.items()
            if store.policy(cell) is None
        }

    def take_policies(self, store: Store, errors: dict[str, str]) -> None:
        """Each from the store, or else the error that stopped its training."""
        for (training, at), cell in self._policy_cells.items():
            files = store.policy(cell)
            self._trained[training, at] = (
                PackedPolicy(*files, cell, frames=training.frames) if files else errors[cell]
            )

    def episodes(self) -> Calls:
        """By cell and trial."""
        calls = {}
        for line, cells in zip(self._lines, self._cells, strict=True):
            for (at, cell), trial in itertools.product(
                enumerate(cells), range(self._design.trials)
            ):
                own = {training: self._trained[training, at] for training in line.trainings()}
                calls[cell, trial] = functools.partial(
                    _trial, self._problem, line, own, self._design.seed, trial, self._with_regret
                )
        return calls

    def save_policies(self, folder: Path) -> None:
        for (training, at), policy in self._trained.items():
            if isinstance(policy, PackedPolicy):
                policy.write(folder / f"{training.algorithm}-seed{at}-{policy.identity[:8]}")

    def _seeds_of(self, line: Line) -> range:
        return range(self._design.training_seeds if line.trainings() else 1)

    def _training_seed(self, at: int) -> int:
        return self._design.seed * _MAX_TRAINING_SEEDS + at

    def _settings(self, line: Line, at: int) -> dict[str, Any]:
        seed = at if line.trainings() else None
        return {**self._common, "agents": line.entrants, "training_seed": seed}


def run_all(contests: list[Contest], store: Store, runner: Runner, title: str) -> None:
    """All the training, and then all the episodes, so that no worker waits for an environment."""
    errors: dict[str, str] = {}
    trainings = {cell: call for each in contests for cell, call in each.trainings(store).items()}
    for cell, policy, error in runner.each("Training", trainings):
        if error:
            errors[cell] = error
        else:
            store.record_policy(cell, policy.archive, policy.statistics)
    for contest in contests:
        contest.take_policies(store, errors)
    runner.fill(
        store, title, {key: call for each in contests for key, call in each.episodes().items()}
    )


def _trial(
    problem: Problem,
    line: Line,
    trained: dict[Training, Any],
    seed: int,
    trial: int,
    with_regret: bool,
) -> dict[str, Any]:
    for policy in trained.values():
        if isinstance(policy, str):
            raise RuntimeError(f"Training failed with {policy}")
    first, *second = (entrant.with_trained(trained) for entrant in line.entrants)
    if second:
        result = play_game(problem, (first, second[0]), seed, trial)
    else:
        result = play_episode(problem, first, seed, trial, with_regret)
    return result | {"training_steps": first.training_steps()}


def _line_layout(line: Line, cells: list[str]) -> dict[str, Any]:
    names = dict(zip(("agent", "opponent"), line.names, strict=False))
    return {**names, "budget": line.budget, "is_trained": bool(line.trainings()), "cells": cells}


def _shown(options: dict[str, Any]) -> dict[str, str]:
    return {
        name: re.sub(r"(?s)(.{40}).{4,}", r"\1…", str(value)) for name, value in options.items()
    }


_STEPS = 100


def behaviour_of(problem: Problem) -> str:
    """Play shows what code does not, such as the contents of a data file.

    It counts only if it repeats, or nothing with unseeded chance could ever resume.
    """
    with problem.make() as env:
        classes = [type(layer) for layer in WrapperChain(env).all_layers]
    # A built-in game's opponent could take long.
    if problem.is_registered and is_built_in(classes[-1]) and not problem.wrappers:
        return fingerprint(classes)
    first = _random_play(problem)
    return fingerprint([classes, first if first == _random_play(problem) else None])


def _random_play(problem: Problem) -> list[Any]:
    found, is_over = [], True
    # What an environment makes of random actions is no reason to refuse the agents.
    with seeded_globals(0), problem.make() as env, contextlib.suppress(Exception):
        actor = RandomActor(env, 0)
        for step in range(_STEPS):
            if is_over:
                observation, info = env.reset(seed=step)
            observation, reward, terminated, truncated, info = env.step(
                actor.act(observation, info)
            )
            is_over = bool(terminated or truncated)
            found.append((fingerprint(observation), float(reward), is_over))
    return found
