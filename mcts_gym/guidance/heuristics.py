"""Knowledge that steers a search: a leaf evaluator, a rollout policy and an action prior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.guidance.compiled import BatchOutputs
from mcts_gym.guidance.network import NetworkHeuristic, NetworkTable
from mcts_gym.guidance.table import Table
from mcts_gym.model.compiled import runs_compiled
from mcts_gym.model.protocol import Action, State

Evaluator = Callable[[State], float] | Table
RolloutPolicy = Callable[[State, np.random.Generator], Action] | Table
Prior = Callable[[State], Mapping[Action, float]] | Table

_DIMENSIONS = {"evaluator": 1, "rollout_policy": 2, "prior": 2}


class Heuristics(NamedTuple):
    evaluator: Evaluator | None = None
    rollout_policy: RolloutPolicy | None = None
    prior: Prior | None = None

    def calls_python(self) -> bool:
        return any(callable(part) for part in self)

    def fitted_to(self, model: Any) -> "Heuristics":
        """For the model that is planned in, which need not be the one that `guided` saw."""
        is_numbered = getattr(model, "state_count", None) is not None
        parts = [p.role if isinstance(p, NetworkTable) and not is_numbered else p for p in self]
        fitted = {
            p.network: p.network.fitted_to(model) for p in parts if isinstance(p, NetworkHeuristic)
        }
        return Heuristics._make(
            NetworkHeuristic(fitted[p.network], p.name) if isinstance(p, NetworkHeuristic) else p
            for p in parts
        )

    def runs_compiled_in(self, model: Any) -> bool:
        return runs_compiled(model) and all(
            part.outputs is not None or part.runs_inside(model)
            if isinstance(part, NetworkHeuristic)
            else not callable(part)
            for part in self
        )

    def in_batches(self, model: Any) -> "Heuristics":
        """With its network to be asked in batches, if there is just one and it needs Python."""
        networks = {part.network for part in self if isinstance(part, NetworkHeuristic)}
        if len(networks) != 1 or self.runs_compiled_in(model):
            return self
        (network,) = networks
        # Each simulation may ask about its leaf, and about where its rollout has got to.
        rows, actions = 2 * network.batch_size, len(network.observer.actions)
        outputs = BatchOutputs.blank(rows, actions, network.decoder)
        return Heuristics._make(
            NetworkHeuristic(network, part.name, outputs)
            if isinstance(part, NetworkHeuristic)
            else part
            for part in self
        )

    def batched(self) -> dict[str, NetworkHeuristic]:
        return {
            p.name: p for p in self if isinstance(p, NetworkHeuristic) and p.outputs is not None
        }

    def check_fits(self, model: Any) -> None:
        states = getattr(model, "state_count", None)
        for name, part in zip(self._fields, self, strict=True):
            if isinstance(part, Table) and len(part.rows) != states:
                found = "does not number its states" if states is None else f"has {states:,} states"
                raise ValueError(
                    f"The {name} table has {len(part.rows):,} rows, but the model {found}. Build "
                    "it with Table.of(model, function), or pass the function itself."
                )


def checked_heuristic(name: str, part: Any) -> Any:
    """A function or a `Table` of the right shape; an array becomes a table."""
    if isinstance(part, np.ndarray | list):
        part = Table(part)
    if isinstance(part, Table):
        if part.rows.ndim != _DIMENSIONS[name]:
            wanted = "one value" if _DIMENSIONS[name] == 1 else "a row of action weights"
            raise ValueError(f"The {name} table needs {wanted} for each state, not {part!r}.")
    elif part is not None and not callable(part):
        raise ValueError(f"{name} must be a function of the state or a Table, not {part!r}.")
    return part
