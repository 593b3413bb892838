"""The three heuristics that a planner may be given: an evaluator, a rollout policy and a prior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcts_gym.guidance.compiled import BatchOutputs
from mcts_gym.guidance.network import Network, NetworkHeuristic, NetworkTable
from mcts_gym.guidance.table import Table
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, State

Evaluator = Callable[[State], float] | Table
RolloutPolicy = Callable[[State, np.random.Generator], Action] | Table
Prior = Callable[[State], Mapping[Action, float]] | Table

_DIMENSIONS = {"evaluator": 1, "rollout_policy": 2, "prior": 2}


class Heuristics(NamedTuple):
    """A search's heuristics. Each is a function, a `Table` or a `NetworkHeuristic`."""

    evaluator: Evaluator | None = None
    rollout_policy: RolloutPolicy | None = None
    prior: Prior | None = None

    @classmethod
    def of(cls, planner: object) -> "Heuristics":
        """Return those among a planner's settings."""
        return cls(*(getattr(planner, role, None) for role in cls._fields))

    def fitted_to(self, description: ModelDescription) -> "Heuristics":
        """Adapt networks to the model that is planned in, which `guided` may not have seen."""
        networks: dict[Network, Network] = {}  # Roles that share a network go on sharing it.
        fitted = []
        for each in self:
            if isinstance(each, NetworkTable) and description.state_count is None:
                each = each.heuristic
            if isinstance(each, NetworkHeuristic):
                network = networks.setdefault(each.network, each.network.fitted_to(description))
                each = NetworkHeuristic(network, each.role)
            fitted.append(each)
        return Heuristics._make(fitted)

    def run_compiled_in(self, description: ModelDescription) -> bool:
        """Return whether a search of this model with these heuristics can be compiled."""
        return description.is_compilable and all(
            each.compiles(description) if isinstance(each, NetworkHeuristic) else not callable(each)
            for each in self
        )

    def in_batches(self, description: ModelDescription) -> "Heuristics":
        """Have the network called in batches, if there is just one and it needs Python."""
        networks = {each.network for each in self if isinstance(each, NetworkHeuristic)}
        if len(networks) != 1 or description.pays_each_player or self.run_compiled_in(description):
            return self
        (network,) = networks
        # Each simulation may need its leaf evaluated, and the state that its rollout has got to.
        rows, actions = 2 * network.batch_size, len(network.observer.actions)
        outputs = BatchOutputs.blank(rows, actions, network.decoder)
        return Heuristics._make(
            replace(each, outputs=outputs) if isinstance(each, NetworkHeuristic) else each
            for each in self
        )

    def batched(self) -> dict[str, NetworkHeuristic]:
        """Return, by role, the heuristics that are read from batches."""
        networks = (each for each in self if isinstance(each, NetworkHeuristic))
        return {each.role: each for each in networks if each.outputs is not None}

    def check_fits(self, description: ModelDescription) -> None:
        """Refuse a table that has not one row for each state, or one value for many players."""
        if description.pays_each_player and isinstance(self.evaluator, Table | NetworkHeuristic):
            raise ValueError(
                "In this game an evaluator must be a function that returns a tuple, with a value "
                "for each player. A table or a network can still be the prior or rollout policy."
            )
        states = description.state_count
        for role, each in zip(self._fields, self, strict=True):
            if isinstance(each, Table) and len(each.rows) != states:
                found = "does not number its states" if states is None else f"has {states:,} states"
                raise ValueError(
                    f"The {role} table has {len(each.rows):,} rows, but the model {found}. Build "
                    "it with Table.of(model, function), or pass the function itself."
                )


def checked_heuristic(role: str, given: object) -> object:
    """Return a function, or a `Table` of the right shape for the role. An array becomes a table."""
    if isinstance(given, np.ndarray | list):
        given = Table(given)
    if isinstance(given, Table):
        if given.rows.ndim != _DIMENSIONS[role]:
            wanted = "one value" if _DIMENSIONS[role] == 1 else "a row of action weights"
            raise ValueError(f"The {role} table needs {wanted} for each state, not {given!r}.")
    elif given is not None and not callable(given):
        raise ValueError(f"{role} must be a function of the state or a Table, not {given!r}.")
    return given
