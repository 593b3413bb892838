"""`compare`, which plays each agent at each budget and training seed on the same episodes."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from mcts_gym.arguments import check_int
from mcts_gym.experiments.parsing import Options, prefixing_errors
from mcts_gym.experiments.problems.problem import EnvSource
from mcts_gym.experiments.problems.wrappers import Wrappers
from mcts_gym.experiments.results.folder import check_folder
from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.results.suite import folders_of, results_of
from mcts_gym.experiments.running.benchmark import MAX_TRIALS, Benchmark, Design, run_benchmarks
from mcts_gym.experiments.spec import tasks
from mcts_gym.experiments.spec.agents import Agents
from mcts_gym.experiments.spec.tasks import Envs, Settings, is_suite
from mcts_gym.experiments.trials.runner import open_runner
from mcts_gym.experiments.trials.store import FILE_NAME, open_store
from mcts_gym.options import (
    DEFAULT_MAX_BYTES,
    GetState,
    LegalActions,
    Likelihood,
    Resample,
    Sampler,
    SetState,
)


def compare(
    env: EnvSource | Envs,
    agents: Agents,
    *,
    env_options: Options | None = None,
    wrappers: Wrappers = (),
    frame_stack: int = 1,
    reference: str | float | None = None,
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
    get_state: GetState | str | None = None,
    set_state: SetState | str | None = None,
    resample: Resample | str | None = None,
    skip_wrappers: Iterable[type | str] = (),
    legal_actions: LegalActions | str | None = None,
    ignore: Iterable[str] = (),
    max_bytes: int = DEFAULT_MAX_BYTES,
    clone: bool = False,
    full_state: bool = True,
    likelihood: Likelihood | str | None = None,
    sampler: Sampler | str | None = None,
    workers: int = 1,
) -> Results:
    """Play every agent on the same episodes. An agent that fails is reported; the others go on.

    Args:
        env: An environment's id, ``"open_spiel/GAME"``, ``"pettingzoo/GAME"``, a model, or a
            function that makes an environment, a PettingZoo game or a model. Or a list of these,
            or a mapping from names, which gives `SuiteResults`. There, an entry may be a dict of
            an `id` and its own `env_options`, `wrappers`, `frame_stack`, `agents`, `reference` and
            options of `Agent`.
        agents: A list, or a mapping from names, of planners, Stable-Baselines3 models, objects
            with ``predict``, and text such as ``"uct:simulations=100"``, ``"ppo:steps=50000"``
            (trained here) or ``"model.zip"``. Paired differences are shown from the first.
        env_options: Arguments of the environment.
        wrappers: Put round the environment for every agent, the first innermost: classes,
            functions, or text such as ``"TimeLimit:max_episode_steps=50"`` and ``"module:Name"``.
        frame_stack: Show Stable-Baselines3 policies this many observations at once, as
            ``VecFrameStack`` does, unless they have a stack of their own or were trained on none.
        reference: With several environments, what scores 1: an agent's name, or a return. By
            default optimal play, or else the ``reward_threshold``, or else the best agent.
        episodes: For each agent, budget and training seed; in matches, deals.
        budgets: Run each anytime planner that has no budget of its own at each of these.
        unit: Of the budgets: ``"simulations"``, ``"steps"`` or ``"seconds"``.
        seed: Picks the episodes, and the training seeds.
        training_seeds: How many times each policy that is trained here is trained.
        matches: In a game, let the agents play each other, with seats rotated on the same deals.
            If there are more seats than agents, the last agent fills them.
        out: A folder for the results file, tables and plots. With it, a second call resumes.
        jobs: Processes to run in; -1 means one for each core. If agents have `workers`, fewer are
            run where all together would be more than the cores.
        scheduler: The address of a Dask scheduler to run on instead.
        progress: Show a progress bar.
        reuse: This and the arguments after it are `Agent`'s, and go to each planner that can take
            them. A function or a class may be given as ``"module:name"``.
    """
    budgets = list(budgets) if isinstance(budgets, Iterator) else budgets
    settings = dict(locals())
    design = Design(episodes, budgets, unit, seed, training_seeds, matches, out is not None)
    by_name = _benchmarks(settings, design)
    benchmarks = list(by_name.values())
    if all(each.ignores_budgets for each in benchmarks):
        raise ValueError(
            "No agent takes the budgets, which are for planners that have neither a budget nor a "
            "stopping rule of their own. Leave out either those or the planners' own."
        )

    path = None if out is None else Path(out) / FILE_NAME
    cores_each = max(each.most_workers for each in benchmarks)
    with open_runner(jobs, scheduler, progress, cores_each) as runner, open_store(path) as store:
        if out is not None:
            check_folder(Path(out))
        store.add_cells(cell for each in benchmarks for cell in each.cells())
        layouts = {name: each.layout() for name, each in by_name.items()}
        layout = {"envs": layouts, "matches": matches} if is_suite(env) else layouts[""]
        run = store.begin_run(layout)
        trained = run_benchmarks(benchmarks, store, runner, "Games" if matches else "Episodes")
        results = results_of(store, run)
        if out is not None:
            with store.exclusively():  # So that the folder's tables and plots are of one run.
                results.save(out)
                for each, folder in zip(benchmarks, folders_of(run, Path(out)), strict=True):
                    each.save_policies(trained, folder / "policies")
    return results


def _benchmarks(settings: Settings, design: Design) -> dict[str, Benchmark]:
    """Return a benchmark for each environment, under its name. A lone one's name is empty."""
    if settings["reference"] is not None and (design.matches or not is_suite(settings["env"])):
        raise ValueError("reference is for scores across a list of environments, without matches.")
    if not is_suite(settings["env"]):
        return {"": Benchmark(tasks.read_task(settings), design)}
    shared = {name: list(v) if isinstance(v, Iterator) else v for name, v in settings.items()}
    benchmarks, trials = {}, 0
    for name, own in tasks.settings_by_env(shared).items():
        with prefixing_errors(name):
            task = tasks.read_task(own) if design.matches else tasks.read_scaled_task(own)
            benchmarks[name] = Benchmark(task, design)
        trials += benchmarks[name].trials
        check_int("The number of episodes in all", trials, 1, MAX_TRIALS)
    return benchmarks
