"""The agents of a comparison, from however they were given."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.arguments import check_choice, check_int
from mcts_gym.experiments.parsing import (
    PLANNERS,
    canonical_kind,
    find_kind,
    make_planner,
    naming,
    parse_spec,
)
from mcts_gym.experiments.policies.hyperparameters import ALGORITHMS
from mcts_gym.experiments.policies.observations import MAX_FRAMES, space_seen_by
from mcts_gym.experiments.policies.policy import PackedPolicy, Policy
from mcts_gym.experiments.policies.training import DEFAULT_STEPS, Training
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.problems.wrappers import Wrapping
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.planners import RandomPlay
from mcts_gym.planners.base import AnytimePlanner
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.runtime.planner import Planner

Agents = Mapping[str, Any] | Iterable[Any]

ACTS = "acts"
_KINDS = (*PLANNERS, *ALGORITHMS, "policy")
_TRAINED_ELSEWHERE = ("a2c", "ars", "crossq", "ddpg", "qrdqn", "recurrent-ppo", "tqc", "trpo")


@dataclass(frozen=True)
class Entrant:
    """A planner, a policy, or a planner with policies to guide it.

    Attributes:
        policies: By role, or under ACTS for one that plays by itself: a `Training`, a
            `PackedPolicy`, or any object with ``predict``.
        options: For the planner's `Agent`.
    """

    planner: Any = None
    policies: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def plans(self) -> bool:
        return self.planner is not None and type(self.planner) is not RandomPlay

    def takes_budget(self) -> bool:
        """Planners that have a budget of their own, or a stopping rule, keep it."""
        planner = self.planner
        is_anytime = isinstance(planner, AnytimePlanner) and not isinstance(
            planner, FixedConfidencePlanner
        )
        return is_anytime and planner.is_unlimited()

    def with_budget(self, unit: str, amount: float | None) -> "Entrant":
        if amount is None or not self.takes_budget():
            return self
        return dataclasses.replace(
            self, planner=dataclasses.replace(self.planner, **{unit: amount})
        )

    def with_frames(self, frames: int, env: Any) -> "Entrant":
        """For policies that have no stack of their own, and are not known to need none."""
        policies = dict(self.policies)
        for role, policy in policies.items():
            if isinstance(policy, Training) and policy.frame_stack is None:
                policies[role] = dataclasses.replace(policy, frame_stack=frames)
            elif isinstance(policy, PackedPolicy) and policy.frames == 1 and not policy.run:
                loaded = policy.unpacked()
                fits = loaded.observation_space == space_seen_by(loaded, env.observation_space)
                policies[role] = policy.stacking(1 if fits else frames)
        return dataclasses.replace(self, policies=policies)

    def trainings(self) -> set[Training]:
        return {policy for policy in self.policies.values() if isinstance(policy, Training)}

    def with_trained(self, trained: Mapping[Training, PackedPolicy]) -> "Entrant":
        policies = {
            r: trained[p] if isinstance(p, Training) else p for r, p in self.policies.items()
        }
        return dataclasses.replace(self, policies=policies)

    def own_wrappers(self, problem: Problem) -> list[Wrapping]:
        """Those that its policies were trained in, and that the problem lacks."""
        runs = [p.run for p in self.policies.values() if isinstance(p, PackedPolicy) and p.run]
        return [each for run in runs for each in run.wrappers if each not in problem.wrappers]

    def training_steps(self) -> int:
        distinct = {id(policy): policy for policy in self.policies.values()}.values()
        loaded = (p.unpacked() if isinstance(p, PackedPolicy) else p for p in distinct)
        return sum(int(getattr(policy, "num_timesteps", 0)) for policy in loaded)


def named_agents(agents: Agents, folder: Path = Path()) -> dict[str, Any]:
    """Each under its name, with no file opened yet and no guide looked up."""
    named: dict[str, Any] = {}
    if isinstance(agents, str):
        agents = [agents]
    if not isinstance(agents, Iterable):
        raise TypeError(f"agents must be a list, or a table by name, not {agents!r}.")
    for label, agent in (
        agents.items() if isinstance(agents, Mapping) else ((None, a) for a in agents)
    ):
        with naming(f"the agent {label!r}") if label and label != agent else nullcontext():
            spec = _as_spec(agent, folder)
        given = spec.options.pop("name", None) if isinstance(spec, _Spec) else None
        name = str(label or given or _default_name(agent))
        if name in named:
            raise ValueError(f"Two agents are called {name!r}. Tell them apart with name=.")
        named[name] = spec
    return named


def read_entrants(agents: Agents, folder: Path = Path()) -> dict[str, Entrant]:
    """`folder` is where relative paths start."""
    named = named_agents(agents, folder)
    if not named:
        raise ValueError("Give at least one agent, such as uct:simulations=1000.")
    players = {name: _policy(spec, folder) for name, spec in named.items() if not _plans(spec)}
    return {
        name: Entrant(None, {ACTS: players[name]})
        if name in players
        else _planner(spec, players, folder)
        for name, spec in named.items()
    }


class _Spec(NamedTuple):
    kind: str
    options: dict[str, Any]


def _is_model_file(text: str, folder: Path) -> bool:
    """A file's name may hold anything, and Stable-Baselines3 adds .zip only to some."""
    path = os.path.join(folder, os.path.expanduser(text))
    is_there = os.path.exists(path) or os.path.isfile(f"{path}.zip")
    return is_there or text.lower().endswith(".zip")


def _as_spec(agent: Any, folder: Path) -> Any:
    if isinstance(agent, _Spec):
        return _Spec(agent.kind, dict(agent.options))
    if isinstance(agent, Path) or (
        isinstance(agent, str)
        and not find_kind(agent.partition(":")[0], _KINDS)
        and _is_model_file(agent, folder)
    ):
        return _Spec("policy", {"path": str(agent)})
    if isinstance(agent, str):
        kind, options = parse_spec(agent)
    elif isinstance(agent, Mapping):
        options = dict(agent)
        if "type" not in options:
            raise ValueError(
                f'Each agent needs a type, such as type = "uct"; this one has {list(options)}.'
            )
        kind = options.pop("type")
    elif not isinstance(agent, type) and (
        isinstance(agent, Planner | Entrant) or hasattr(agent, "predict")
    ):
        return agent
    else:
        raise TypeError(
            f"An agent is a planner, an object with predict, or text such as 'uct', not {agent!r}."
        )
    if find_kind(kind, _TRAINED_ELSEWHERE):
        raise ValueError(f"{kind} is not trained here. Train it yourself, and enter its .zip file.")
    return _Spec(canonical_kind(kind, _KINDS), options)


def _default_name(agent: Any) -> str:
    if isinstance(agent, Mapping):
        return str(agent["type"])
    return str(agent) if isinstance(agent, str | Path | Planner) else type(agent).__name__


def _plans(spec: Any) -> bool:
    return spec.kind in PLANNERS if isinstance(spec, _Spec) else isinstance(spec, Planner | Entrant)


def _policy(spec: Any, folder: Path) -> Any:
    if not isinstance(spec, _Spec):
        if hasattr(spec, "model_kind"):
            raise TypeError("An Agent is tied to one environment. Enter its planner instead.")
        policy = Policy(spec) if hasattr(spec, "get_vec_normalize_env") else spec
        return policy.packed() if isinstance(policy, Policy) else policy
    kind, options = spec
    frames = options.pop("frame_stack", None)
    if kind != "policy" and "path" not in options:
        return Training(kind, options.pop("steps", DEFAULT_STEPS), frames, options)
    for option in options:
        check_choice(f"option of {kind}", option, ["path", "normalize", "frame_stack"])
    if "path" not in options:
        raise ValueError("A policy needs its file, as in policy:path=model.zip.")
    packed = PackedPolicy.read(
        **{name: folder / Path(str(path)).expanduser() for name, path in options.items()}
    )
    return packed if frames is None else packed.stacking(frames)


def _planner(spec: Any, players: Mapping[str, Any], folder: Path) -> Entrant:
    if not isinstance(spec, _Spec):
        return spec if isinstance(spec, Entrant) else Entrant(spec)
    kind, options = spec
    names = {
        role: options.pop(role) for role in Heuristics._fields if isinstance(options.get(role), str)
    }
    files = {
        name: PackedPolicy.read(folder / Path(name).expanduser())
        for name in set(names.values()) - set(players)
        if _is_model_file(name, folder)
    }
    guides = {**players, **files}
    for role, name in names.items():
        if name not in guides:
            raise ValueError(
                f"{role}={name} must be a .zip file or the name of a policy among the agents "
                f"({', '.join(players) or 'there is none'}). Name one as in ppo:name=PPO."
            )
        if not isinstance(guides[name], Training | PackedPolicy):
            raise ValueError(
                f"Only Stable-Baselines3 models can guide a search, and {name} is not one."
            )
    return Entrant(
        make_planner(kind, options), {role: guides[name] for role, name in names.items()}
    )


def with_frames(entrants: dict[str, Entrant], frames: int, problem: Problem) -> dict[str, Entrant]:
    if check_int("frame_stack", frames, 1, MAX_FRAMES) == 1:
        return entrants
    policies = [policy for entrant in entrants.values() for policy in entrant.policies.values()]
    if not all(isinstance(policy, Training | PackedPolicy) for policy in policies):
        raise ValueError(
            "frame_stack is for Stable-Baselines3 policies. With other objects that predict, "
            "use the wrapper FrameStackObservation."
        )
    with problem.make() as env:
        return {name: entrant.with_frames(frames, env) for name, entrant in entrants.items()}
