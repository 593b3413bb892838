"""One player's belief through a real episode. Steps are taken in only when it is next needed."""

import functools

import numpy as np

from mcts_gym.belief.filter import ParticleFilter
from mcts_gym.belief.percepts import Evidence
from mcts_gym.belief.simulation import Simulation
from mcts_gym.cloning.errors import BeliefWarning, RefusalError
from mcts_gym.introspect.libraries import warn
from mcts_gym.jit.clock import thinking_time
from mcts_gym.runtime.budget import Cost

_FIRST_PACE = 20_000  # A guess at the calls a second, until they have been measured.
_MOST_CALLS = 50_000  # A larger budget counts as this one, since it is for a compiled search.
_LOST = (
    "The belief is lost: after {steps}, no simulated episode of {name} was found that shows what "
    "the real one did. The Agent goes on from the nearest, and agent.belief.is_lost says when they "
    "fit again. A larger budget helps if the episode is merely unlikely. {remedy}"
)


class BeliefTracker:
    """Notes the evidence of real steps, and brings a `ParticleFilter` up to date within a budget.

    Attributes:
        latest: The last step's evidence, or None if no episode has been seen to begin.
        steps: How many have followed the reset.
    """

    def __init__(self, simulation: Simulation, remedy: str) -> None:
        self._simulation, self._remedy = simulation, remedy
        self._pace = float(_FIRST_PACE)
        self.begin(None)

    def begin(self, first: Evidence | None) -> None:
        self.filter = ParticleFilter(self._simulation)
        self.latest, self.steps = first, 0
        self._pending = [first] if first else []
        self._has_warned = False
        self._cost = Cost()

    def add(self, evidence: Evidence) -> None:
        self.latest, self.steps = evidence, self.steps + 1
        self._pending.append(evidence)

    def take_cost(self) -> Cost:
        """Return what the updates have cost since this was last asked."""
        cost, self._cost = self._cost, Cost()
        return cost

    def update(self, budget: Cost, rng: np.random.Generator) -> None:
        """Take in the real steps since the last update, which share one move's budget."""
        if not self._pending:
            return
        seed = int(rng.integers(2**63))
        count = len(self._pending)
        started = thinking_time()
        budget = Cost(min(budget.calls, _MOST_CALLS) / count, budget.seconds / count)
        calls = min(budget.calls, self._pace * budget.seconds)
        simulation = self._simulation

        def update() -> tuple[ParticleFilter, int, bool]:
            belief, spent, was_lost = self.filter, 0, False
            rng = np.random.default_rng(seed)
            for evidence in self._pending:
                step = functools.partial(belief.after, evidence, budget, calls, rng)
                belief = simulation.recording(rng, step)
                spent, was_lost = spent + belief.calls, was_lost or belief.is_lost
            return belief, spent, was_lost

        belief, spent, was_lost = simulation.run_on_particles(seed, update, is_update=True)
        if not belief.states:
            raise RefusalError("Every simulated episode is over as soon as it is reset.")
        self.filter, self._pending = belief, []
        seconds = thinking_time() - started
        self._cost = Cost(self._cost.calls + spent, self._cost.seconds + seconds)
        self._pace = spent / max(seconds, 1e-9)
        if was_lost and not self._has_warned:
            self._has_warned = True
            steps = f"step {self.steps}" if self.steps else "the reset"
            message = _LOST.format(steps=steps, name=simulation.name, remedy=self._remedy)
            warn(BeliefWarning(message))
