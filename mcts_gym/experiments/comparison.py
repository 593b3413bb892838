"""`compare`: agents by budgets by training seeds, on paired episodes."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from mcts_gym.adapters.legality import LegalActions
from mcts_gym.adapters.options import DEFAULT_MAX_BYTES, Resample
from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.running.contest import Contest, Design, run_all
from mcts_gym.experiments.running.runner import open_runner
from mcts_gym.experiments.running.store import FILE_NAME, open_store
from mcts_gym.experiments.setup.entrants import Agents
from mcts_gym.experiments.setup.problem import EnvSource
from mcts_gym.experiments.setup.tasks import read_task
from mcts_gym.experiments.setup.wrappers import Wrappers


def compare(
    env: EnvSource,
    agents: Agents,
    *,
    env_options: Mapping[str, Any] | None = None,
    wrappers: Wrappers = (),
    frame_stack: int = 1,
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
        frame_stack: Show Stable-Baselines3 policies this many observations at once, as
            ``VecFrameStack`` does, unless they have a stack of their own or were trained on none.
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
    design = Design(episodes, budgets, unit, seed, training_seeds, matches, out is not None)
    settings: dict[str, Any] = {"env": env, "env_options": env_options, "wrappers": wrappers}
    settings |= {"agents": agents, "frame_stack": frame_stack, "reuse": reuse, "clone": clone}
    settings |= {"get_state": get_state, "set_state": set_state, "resample": resample}
    settings |= {"skip_wrappers": skip_wrappers, "legal_actions": legal_actions}
    settings |= {"ignore": ignore, "max_bytes": max_bytes}
    contest = Contest(*read_task(settings), design)

    path = None if out is None else Path(out) / FILE_NAME
    with open_runner(jobs, scheduler, progress) as runner, open_store(path) as store:
        run = store.begin_run(contest.layout(store))
        run_all([contest], store, runner, "Games" if matches else "Episodes")
        results = Results(store, run)
        if out is not None:
            with store.exclusively():  # So that the folder's tables and plots are of one run.
                results.save(out)
                contest.save_policies(Path(out, "policies"))
    return results
