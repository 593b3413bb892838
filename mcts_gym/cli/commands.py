"""The commands and their flags. Each imports what it needs when it runs, so that help is quick."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console, RenderableType
from typer import Argument, Option
from typer.models import OptionInfo

import mcts_gym
from mcts_gym.arguments import check_int

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_AGENTS = (
    "KIND or KIND:NAME=VALUE,... Planners: auto, uct, gumbel, graph-search, icem, "
    "archive-search, monte-carlo, minimax-monte-carlo, alpha-beta, sparse-sampling, artdp, pgid, "
    "find-top-winner, lil, ugape, lucb, uniform-sampling, random, optimal. "
    "A saved policy: FILE.zip, or an RL Zoo run's folder. "
    "Your rule: MODULE:FUNCTION. "
    "To train first: ppo, maskable-ppo, recurrent-ppo, dqn, sac, td3, alphazero."
)
_ENV = (
    "Such as Sailing-v0, CartPole-v1, open_spiel/GAME or pettingzoo/GAME; "
    "MODULE:NAME for your own id, class or function."
)
_FILE = "Or an experiment's .toml, which flags override."
_PAIR = "NAME=VALUE"
_WRAPPER = "One of gymnasium.wrappers, or MODULE:NAME; the first is innermost."
_AGENT_OPTION = "An argument of Agent, such as workers=2, full_state=false or clone=true."


def _repeatable(flag: str, metavar: str, text: str, default: str | bool = True) -> OptionInfo:
    return Option(flag, metavar=metavar, help=f"{text} Repeatable.", show_default=default)


Texts = list[str] | None
EnvFlags = Annotated[Texts, _repeatable("--env", _PAIR, "An argument of the environment.")]
WrapperFlags = Annotated[Texts, _repeatable("--wrapper", f"NAME[:{_PAIR},...]", _WRAPPER)]
AgentOptionFlags = Annotated[Texts, _repeatable("--agent-option", _PAIR, _AGENT_OPTION)]
FrameStackFlag = Annotated[
    int | None, Option(metavar="N", help="Show policies their last N observations at once.")
]
SchedulerFlag = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mcts-gym {mcts_gym.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Monte-Carlo planning for Gymnasium."""


@app.command()
def play(
    env: Annotated[str, Argument(help=f"{_ENV} {_FILE}")],
    agent: Annotated[
        str | None,
        Option(
            metavar="SPEC",
            help=f"{_AGENTS} Or the name of one in the file.",
            show_default="auto, or the file's first",
        ),
    ] = None,
    env_options: EnvFlags = None,
    wrappers: WrapperFlags = None,
    frame_stack: FrameStackFlag = None,
    agent_options: AgentOptionFlags = None,
    on: Annotated[
        str | None,
        Option(metavar="NAME", help="Which of a file's environments.", show_default="its first"),
    ] = None,
    seed: Annotated[int, Option(help="Picks the episode.")] = 0,
    gif: Annotated[Path | None, Option(help="Save the episode here instead of showing it.")] = None,
    window: Annotated[bool, Option("--window", help="Show it in a window.")] = False,
    human: Annotated[
        bool, Option("--human", help="Take one seat of a game yourself, against the agent.")
    ] = False,
) -> None:
    """Watch an agent play one episode, or play against it."""
    from mcts_gym.cli.human import play_against
    from mcts_gym.cli.play import watch
    from mcts_gym.cli.settings import read_one_agent, read_settings

    if human + window + (gif is not None) > 1:
        raise ValueError("Choose one of --gif, --window and --human.")
    flags = {"wrappers": wrappers or None, "frame_stack": frame_stack}
    settings = read_settings([env], env_options, agent_options, **flags)
    problem, spec = read_one_agent(settings, agent, on)
    if human:
        play_against(problem, spec, check_int("seed", seed, 0))
    else:
        watch(problem, spec, check_int("seed", seed, 0), gif, window)


@app.command()
def compare(
    envs: Annotated[list[str], Argument(metavar="ENV...", help=f"One or several. {_ENV} {_FILE}")],
    agents: Annotated[
        Texts,
        _repeatable("--agent", "SPEC", _AGENTS, "uct, random and, where it is known, optimal"),
    ] = None,
    env_options: EnvFlags = None,
    wrappers: WrapperFlags = None,
    frame_stack: FrameStackFlag = None,
    agent_options: AgentOptionFlags = None,
    reference: Annotated[
        str | None,
        Option(
            metavar="AGENT",
            help="With several environments, the agent or the return that scores 1.",
            show_default="optimal, or else the reward threshold, or else the best",
        ),
    ] = None,
    episodes: Annotated[
        int | None, Option(help="For each agent, budget and training seed.", show_default="30")
    ] = None,
    budgets: Annotated[
        list[float] | None, _repeatable("--budget", "N", "For planners with none of their own.")
    ] = None,
    unit: Annotated[
        str | None,
        Option(help="Of the budgets: simulations, steps or seconds.", show_default="simulations"),
    ] = None,
    seed: Annotated[
        int | None, Option(help="Picks the episodes and the training seeds.", show_default="0")
    ] = None,
    training_seeds: Annotated[
        int | None, Option(help="Times to train each policy.", show_default="3")
    ] = None,
    matches: Annotated[
        bool, Option("--matches", help="Let the agents play each other, seats rotated.")
    ] = False,
    out: Annotated[
        Path | None,
        Option(help="A folder for results, tables and plots. The same command then resumes."),
    ] = None,
    jobs: Annotated[
        int | None, Option(help="Processes to run in; -1 for all cores.", show_default="1")
    ] = None,
    scheduler: SchedulerFlag = None,
) -> None:
    """Compare agents on the same episodes: return, regret and cost, with 95% intervals."""
    from mcts_gym import experiments
    from mcts_gym.cli.settings import default_agents, read_settings

    flags: dict[str, object] = {"agents": agents or None, "wrappers": wrappers or None, "out": out}
    flags |= {"frame_stack": frame_stack, "reference": reference, "matches": matches or None}
    flags |= {"episodes": episodes, "budgets": budgets or None, "unit": unit}
    flags |= {"seed": seed, "training_seeds": training_seeds}
    settings = read_settings(envs, env_options, agent_options, **flags)
    if jobs is not None or scheduler is not None:
        settings |= {"jobs": 1 if jobs is None else jobs, "scheduler": scheduler}
    if "agents" not in settings:
        settings["agents"] = default_agents(settings)
    with _explaining_interruption(settings.get("out")):
        results = experiments.compare(**settings, progress=True)
    _show(results)
    if "out" in settings:
        print(f"Tables, plots and the results file are in {settings['out']}")
    if results.failures:
        raise typer.Exit(1)


@app.command()
def train(
    env: Annotated[
        str,
        Argument(
            help="Such as Sailing-v0 or open_spiel/GAME; "
            "MODULE:NAME for your own id, class or function."
        ),
    ],
    out: Annotated[Path, Option(help="The .zip file to save.")],
    algorithm: Annotated[
        str,
        Option(
            help="ppo, maskable-ppo, recurrent-ppo, dqn, sac, td3, or alphazero, which can resume."
        ),
    ] = "ppo",
    steps: Annotated[
        int, Option(help="Environment steps; PPO rounds up to whole batches.")
    ] = 300_000,
    env_options: EnvFlags = None,
    wrappers: WrapperFlags = None,
    frame_stack: FrameStackFlag = None,
    hyperparameters: Annotated[
        Texts,
        _repeatable(
            "--hyperparameter", _PAIR, "An argument of the algorithm, n_envs or normalize."
        ),
    ] = None,
    agent_options: Annotated[
        Texts, _repeatable("--agent-option", _PAIR, f"For alphazero's search. {_AGENT_OPTION}")
    ] = None,
    seed: Annotated[int, Option(help="The same seed gives the same policy.")] = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
) -> None:
    """Train a Stable-Baselines3 policy."""
    from mcts_gym import experiments
    from mcts_gym.cli.settings import read_agent_options
    from mcts_gym.experiments.parsing import parse_options
    from mcts_gym.experiments.policies.archives import archive_path

    options = parse_options(env_options or [])
    search_options = read_agent_options(agent_options)
    resumes = algorithm == "alphazero"
    with _explaining_interruption(out.parent.resolve()) if resumes else contextlib.nullcontext():
        experiments.train(
            env,
            algorithm,
            steps=steps,
            seed=seed,
            env_options=options,
            wrappers=wrappers or (),
            frame_stack=1 if frame_stack is None else frame_stack,
            hyperparameters=parse_options(hyperparameters or []),
            out=out,
            overwrite=overwrite,
            progress=True,
            **search_options,
        )
    if resumes:
        print(f"The learning curve is in {archive_path(out).with_suffix('.curve.csv')}")
    print(f"Saved {archive_path(out)}. Enter it in a comparison with --agent {archive_path(out)}")


@app.command()
def reproduce(
    name: Annotated[str | None, Argument(help="The experiment. Leave it out to list them.")] = None,
    full: Annotated[bool, Option("--full", help="Run at the paper's scale.")] = False,
    out: Annotated[
        Path, Option(help="A folder for the plot and data. The same command resumes.")
    ] = Path("results"),
    jobs: Annotated[
        int | None, Option(help="Processes to run in.", show_default="all cores")
    ] = None,
    scheduler: SchedulerFlag = None,
) -> None:
    """Run one of the papers' experiments, and print our figures beside theirs."""
    from mcts_gym.experiments import papers
    from mcts_gym.experiments.results.tables import TextTable

    if name is None:
        rows = [(key, each.title, *each.minutes_text()) for key, each in papers.EXPERIMENTS.items()]
        _show(TextTable("", ["name", "experiment", "one core", "with --full"], rows, labels=2))
        return
    jobs = jobs if jobs is not None else 1 if scheduler else -1
    scale = "full" if full else "default"
    expected = papers.find(name).minutes_text()[full]
    print(f"At the {scale} scale this takes about {expected} on one core.", flush=True)
    with _explaining_interruption(out):
        report = papers.reproduce(name, scale, out, jobs, scheduler, progress=True)
    _show(report)


@contextlib.contextmanager
def _explaining_interruption(out: Path | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        kept = f"What finished is in {out}; the same command resumes."
        lost = "Nothing was kept; --out would keep it."
        print("Stopped.", kept if out else lost, file=sys.stderr)
        raise


def _show(renderable: RenderableType) -> None:
    # Where there is no screen to fit, never squeeze a table.
    Console(width=None if sys.stdout.isatty() else 160).print(renderable)
