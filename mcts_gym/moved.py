"""The names that classes and functions had in version 0.3.0, where they have changed since.

Pickles refer to classes by module and name, and so do the fingerprints of stored results. Whenever
something that either may hold is moved or renamed, it is listed here. Old pickles then still load,
and old results are still recognised.
"""

import functools
import pkgutil
import sys
from types import ModuleType
from typing import Any

from mcts_gym.options import AgentOptions, Hooks

# The classics' states and rules, by the module that each was released in.
_CLASSICS = {
    "acrobot": ("Arm", "AcrobotRules"),
    "cart_pole": ("Cart", "CartPoleRules"),
    "mountain_car": ("Car", "Road", "MountainCarRules", "ContinuousCarRules"),
    "pendulum": ("Rod", "PendulumRules"),
}
# From the released name to the present one. Both leave out "mcts_gym.".
MOVED = {
    **{
        f"adapters.classic_control.{module}:{name}": f"adapters.classic_control.equations:{name}"
        for module, names in _CLASSICS.items()
        for name in names
    },
    "adapters.cloning.errors:CloneWarning": "cloning.errors:CloneWarning",
    "adapters.cloning.errors:ForesightWarning": "cloning.errors:ForesightWarning",
    "adapters.cloning.hooks:Hooks": "options:Hooks",
    "adapters.options:Options": "moved:_PositionalOptions",
    "adapters.vectors:Members": "binding.vectors:Members",
    "core.compiled_model:CompiledModel": "model.compiled:CompiledModel",
    "core.compiled_model:Start": "model.compiled:Start",
    "core.decision:Decision": "runtime.decision:Decision",
    "core.model:Model": "model.protocol:Model",
    "core.networks.mlp:Mlp": "guidance.mlp:Mlp",
    "core.networks.mlp:Normalization": "guidance.mlp:Normalization",
    "core.networks.network:Mlps": "guidance.network:Mlps",
    "core.networks.network:Network": "guidance.network:Network",
    "core.networks.network:Role": "guidance.network:NetworkHeuristic",
    "core.networks.network:Tabulated": "guidance.network:NetworkTable",
    "core.networks.reading:Reading": "guidance.compiled:OutputDecoder",
    "core.packed.frozen:FrozenArray": "model.frozen_array:FrozenArray",
    "core.packed.frozen:frozen": "model.frozen_array:frozen",
    "core.packed.layout:Array": "model.layout:Array",
    "core.packed.layout:Group": "model.layout:Group",
    "core.packed.layout:Number": "model.layout:Number",
    "core.packed.points:draw_point": "model.compiled:draw_point",
    "core.planner:Planner": "runtime.planner:Planner",
    "core.table:Table": "guidance.table:Table",
    "envs.window:Window": "envs.base:Window",
    "exact.optimal_play:OptimalPlay": "exact.solution:OptimalPlay",
    "experiments.policies.guidance:_Actor": "experiments.policies.guided:_PolicyRollout",
    "experiments.policies.guidance:guided": "experiments.policies.guided:guided",
    "experiments.policies.networks.functions:CheckedFunction": (
        "experiments.policies.guided:CheckedFunction"
    ),
    "experiments.policies.networks.view:EnvView": "experiments.policies.observer:EnvObserver",
    "experiments.results.loading:load_results": "experiments.results.suite:load_results",
    "experiments.setup.entrants:Entrant": "experiments.spec.agents:AgentSpec",
    "experiments.setup.games:BareEnv": "experiments.problems.games:SpacelessEnv",
    "experiments.setup.games:PettingZooEnv": "experiments.problems.games:PettingZooEnv",
    "experiments.setup.games:_drawn": "experiments.problems.games:_state_text",
    "experiments.setup.games:_open_spiel_game": "experiments.problems.games:_open_spiel_game",
    "experiments.setup.games:_petting_zoo_game": "experiments.problems.games:_petting_zoo_game",
    "experiments.setup.wrappers:Wrapping": "experiments.problems.wrappers:WrapperSpec",
    "planners.graph.artdp:ARTDP": "planners.graph.baselines:ARTDP",
    "planners.graph.minimax_monte_carlo:MinimaxMonteCarlo": (
        "planners.graph.baselines:MinimaxMonteCarlo"
    ),
    "planners.graph.sparse_sampling:SparseSampling": "planners.graph.baselines:SparseSampling",
    "planners.gumbel.planner:Gumbel": "planners.gumbel:Gumbel",
    "planners.pac.uniform:UniformSampling": "planners.pac.find_top_winner:UniformSampling",
}
# For some of those classes, from the released names of instance attributes to the present ones.
RENAMED_ATTRIBUTES = {
    "core.networks.network:Network": {"view": "observer", "reading": "decoder"},
    "core.networks.network:Role": {"name": "role", "answers": "outputs"},
    "core.networks.network:Tabulated": {"role": "heuristic"},
    "experiments.policies.guidance:_Actor": {"view": "observer"},
}

_OPTIONS = ("resample", "skip_wrappers", "legal_actions", "ignore", "max_bytes", "clone", "reuse")
_PREFIX = "mcts_gym."
_RELEASED = {_PREFIX + present: released for released, present in MOVED.items()}


def released_name(module: str, qualname: str) -> tuple[str, str]:
    """Return the module and the qualified name that a class, function or method was released as."""
    outermost, dot, rest = qualname.partition(".")
    if released := _RELEASED.get(f"{module}:{outermost}"):
        module, outermost = (_PREFIX + released).split(":")
    return module, outermost + dot + rest


def with_released_names(kind: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an instance's attributes under the names that they were released with."""
    renamed = RENAMED_ATTRIBUTES.get(_RELEASED.get(f"{kind.__module__}:{kind.__qualname__}", ""))
    if renamed is None:
        return attributes
    released = {present: name for name, present in renamed.items()}
    return {released.get(name, name): value for name, value in attributes.items()}


def install_aliases() -> None:
    """Let each released name be imported. Its present module is loaded only when it is.

    A module that is gone gets an empty stand-in. One that still exists must be loaded by now.
    """
    for module in {name.partition(":")[0] for name in MOVED}:
        loaded = sys.modules.setdefault(_PREFIX + module, ModuleType(_PREFIX + module))
        vars(loaded)["__getattr__"] = functools.partial(_resolve, module)


def _resolve(module: str, name: str) -> object:
    if (released := f"{module}:{name}") not in MOVED:
        raise AttributeError(f"module '{_PREFIX}{module}' has no attribute {name!r}")
    present = pkgutil.resolve_name(_PREFIX + MOVED[released])
    if (renamed := RENAMED_ATTRIBUTES.get(released)) is None:
        return present

    def set_state(instance: object, state: dict[str, object]) -> None:
        object.__setattr__(instance, "__class__", present)
        vars(instance).update({renamed.get(name, name): value for name, value in state.items()})

    # An instance belongs to this subclass only until its attributes have been unpickled.
    return type(name, (present,), {"__setstate__": set_state})


class _PositionalOptions:
    """Unpickles an `Agent`'s options, which were a tuple, as `AgentOptions`."""

    def __new__(cls, hooks: Hooks | None, *values: Any) -> Any:
        options = dict(zip(_OPTIONS, values, strict=True))
        return AgentOptions(**options, **(hooks._asdict() if hooks else {}))
