"""`compare`: agents by budgets by training seeds, on paired episodes."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.adapters.legality import LegalActions
from mcts_gym.adapters.options import DEFAULT_MAX_BYTES, Resample
from mcts_gym.core.budget import Budget
from mcts_gym.core.checks import flag, one_of, whole
from mcts_gym.experiments.policies.policy import PackedPolicy
from mcts_gym.experiments.policies.training import Training
from mcts_gym.experiments.results.files import Row
from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.running.behaviour import behaviour_of
from mcts_gym.experiments.running.episodes import play_episode, play_game
from mcts_gym.experiments.running.identity import described
from mcts_gym.experiments.running.runner import Runner, open_runner
from mcts_gym.experiments.running.store import FILE_NAME, Store, open_store
from mcts_gym.experiments.setup.agent_options import with_options
from mcts_gym.experiments.setup.cautions import cautions_about
from mcts_gym.experiments.setup.entrants import Agents, Entrant, read_entrants
from mcts_gym.experiments.setup.fitness import check_on
from mcts_gym.experiments.setup.problem import EnvSource, Problem
from mcts_gym.experiments.setup.wrappers import Wrappers

MAX_TRIALS = 1_000_000


class Line(NamedTuple):
    """A row of the results: one agent, or a pair of them, at one budget."""

    names: tuple[str, ...]
    budget: float | None
    entrants: tuple[Entrant, ...]

    def trainings(self) -> set[Training]:
        return set().union(*(entrant.trainings() for entrant in self.entrants))


def compare(
    env: EnvSource,
    agents: Agents,
    *,
    env_options: Mapping[str, Any] | None = None,
    wrappers: Wrappers = (),
    episodes: int = 30,
    budgets: Iterable[float] = (),
    unit: str = "simulations",
    seed: int = 0,
    training_seeds: int = 3,
    matches: bool = False,
    out: str | Path | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    reuse: bool | None = None,
    get_state: Callable[[Any], Any] | str | None = None,
    set_state: Callable[[Any, Any], None] | str | None = None,
    resample: Resample | str | None = None,
    skip_wrappers: Iterable[type | str] = (),
    legal_actions: LegalActions | str | None = None,
    ignore: Iterable[str] = (),
    max_bytes: int = DEFAULT_MAX_BYTES,
    clone: bool = False,
) -> Results:
    """Play every agent on the same episodes. An agent that fails is reported; the others go on.

    Args:
        env: An environment's id, ``"open_spiel/GAME"``, ``"pettingzoo/GAME"``, a model, or a
            function that makes an environment, a PettingZoo game or a model.
        agents: A list, or a mapping from names, of planners, Stable-Baselines3 models, objects
            with ``predict``, and text such as ``"uct:simulations=100"``, ``"ppo:steps=50000"``
            (trained here) or ``"model.zip"``. Paired differences are shown from the first.
        env_options: Arguments of the environment.
        wrappers: Put round the environment for every agent, the first innermost: classes,
            functions, or text such as ``"TimeLimit:max_episode_steps=50"`` and ``"module:Name"``.
        episodes: For each agent, budget and training seed; in matches, pairs of games.
        budgets: Run each anytime planner that has no budget of its own at each of these.
        unit: Of the budgets: ``"simulations"``, ``"steps"`` or ``"seconds"``.
        seed: Picks the episodes, and the training seeds.
        training_seeds: How many times each policy that is trained here is trained.
        matches: In a two-player game, let the agents play each other, with seats swapped.
        out: A folder for the results file, tables and plots. With it, a second call resumes.
        jobs: Processes to run in; -1 means one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
        progress: Show a progress bar.
        reuse: This and the arguments after it are `Agent`'s, and go to each planner that can take
            them. A function or a class may be given as ``"module:name"``.
    """
    whole("episodes", episodes, 1, MAX_TRIALS)
    whole("seed", seed, 0, 2**31)
    whole("training_seeds", training_seeds, 1, 1_000)
    options: dict[str, Any] = {"reuse": reuse, "get_state": get_state, "set_state": set_state}
    options |= {"resample": resample, "skip_wrappers": skip_wrappers, "ignore": ignore}
    options |= {"legal_actions": legal_actions, "max_bytes": max_bytes, "clone": clone}
    problem = Problem(env, env_options, wrappers)
    entrants = with_options(read_entrants(agents), options)
    problem.plays_both_sides = matches = flag("matches", matches)
    lines = _lines(entrants, checked_budgets(budgets, unit, entrants), unit, matches)
    trials = episodes * (2 if matches else 1)
    seeds_of = [range(training_seeds if line.trainings() else 1) for line in lines]
    whole("The number of episodes in all", trials * sum(map(len, seeds_of)), 1, MAX_TRIALS)
    common = {"problem": problem.identity, "seed": seed}
    with_regret = check_on(problem, entrants, matches)
    with problem.make() as example:
        cautions = list(cautions_about(problem, entrants, example))
    if out is not None:  # Otherwise there are no stored episodes to tell apart.
        common["behaviour"] = behaviour_of(problem)

    path = None if out is None else Path(out) / FILE_NAME
    with open_runner(jobs, scheduler, progress) as runner, open_store(path) as store:
        cells = [
            [
                store.cell(
                    {
                        **common,
                        "agents": line.entrants,
                        "training_seed": at if line.trainings() else None,
                    }
                )
                for at in seeds
            ]
            for line, seeds in zip(lines, seeds_of, strict=True)
        ]
        run = store.begin_run(
            {
                **{"env": problem.name, "env_options": _shown(env_options), "seed": seed},
                **{"episodes": episodes, "unit": unit, "matches": matches},
                "wrappers": [str(wrapper) for wrapper in problem.wrappers],
                "cautions": cautions,
                "lines": [_layout(*pair) for pair in zip(lines, cells, strict=True)],
            }
        )
        trained = _train(store, runner, problem, lines, common, training_seeds)
        calls: dict[tuple[str, int], Callable[[], Any]] = {}
        for line, line_cells in zip(lines, cells, strict=True):
            for (at, cell), trial in itertools.product(enumerate(line_cells), range(trials)):
                own = {training: trained[training, at] for training in line.trainings()}
                calls[cell, trial] = functools.partial(
                    _trial, problem, line, own, seed, trial, with_regret
                )
        runner.fill(store, "Games" if matches else "Episodes", calls)
        results = Results(store, run)
        if out is not None:
            with store.exclusively():  # So that the folder's tables and plots are of one run.
                results.save(out)
                _save_policies(trained, Path(out, "policies"))
    return results


def _save_policies(trained: Mapping[tuple[Training, int], Any], folder: Path) -> None:
    for (training, at), policy in trained.items():
        if isinstance(policy, PackedPolicy):
            policy.write(folder / f"{training.algorithm}-seed{at}-{policy.identity[:8]}")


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


def _train(
    store: Store, runner: Runner, problem: Problem, lines: list[Line], common: Row, count: int
) -> dict[tuple[Training, int], PackedPolicy | str]:
    """Each policy, from the store where it is there already, or else the error that stopped it."""
    trainings = sorted(set().union(*(line.trainings() for line in lines)), key=repr)
    seed = common["seed"]
    cells = {
        (training, at): store.cell({**common, "training": training, "seed": seed * 1_000 + at})
        for training, at in itertools.product(trainings, range(count))
    }
    calls = {
        cell: functools.partial(training.run_and_pack, problem, seed * 1_000 + at)
        for (training, at), cell in cells.items()
        if store.policy(cell) is None
    }
    errors = {}
    for cell, policy, error in runner.each("Training", calls):
        if error:
            errors[cell] = error
        else:
            store.record_policy(str(cell), policy.archive, policy.statistics)
    return {
        (training, at): PackedPolicy(*files, cell, frames=training.frames)
        if (files := store.policy(cell))
        else errors[cell]
        for (training, at), cell in cells.items()
    }


def checked_budgets(budgets: Iterable[float], unit: str, entrants: dict[str, Entrant]) -> list[Any]:
    one_of("unit", unit, ("simulations", "steps", "seconds"))
    if isinstance(budgets, str) or not isinstance(budgets, Iterable):
        raise ValueError(
            f"budgets must be a list of numbers, such as [100, 1000], not {budgets!r}."
        )
    amounts: list[Any] = [
        int(b) if isinstance(b, float) and b.is_integer() else described(b) for b in budgets
    ]
    for amount in amounts:
        Budget(**{unit: amount})
    if amounts and not any(entrant.takes_budget() for entrant in entrants.values()):
        raise ValueError(
            "No agent takes the budgets: they are for anytime planners with none of their own."
        )
    return sorted(set(amounts)) or [None]


def _lines(
    entrants: dict[str, Entrant], budgets: list[Any], unit: str, matches: bool
) -> list[Line]:
    lines = []
    for names in itertools.combinations(entrants, 2 if matches else 1):
        group = [entrants[name] for name in names]
        for budget in budgets if any(each.takes_budget() for each in group) else [None]:
            funded = (
                each.with_budget(unit, budget if each.takes_budget() else None) for each in group
            )
            lines.append(Line(names, budget, tuple(funded)))
    return lines


def _layout(line: Line, cells: list[str]) -> dict[str, Any]:
    names = dict(zip(("agent", "opponent"), line.names, strict=False))
    return {**names, "budget": line.budget, "is_trained": bool(line.trainings()), "cells": cells}


def _shown(options: Mapping[str, Any] | None) -> dict[str, str]:
    return {
        name: re.sub(r"(?s)(.{40}).{4,}", r"\1…", str(value))
        for name, value in (options or {}).items()
    }
