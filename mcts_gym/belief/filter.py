"""A particle filter that needs only a simulator: its particles are episodes that fit the real one.

After each real step the particles take the same action, and those that show the same are kept.
`moves` then makes them differ again, and `continuous` deals with what cannot be matched exactly.
"""

import copy
import itertools

import numpy as np

from mcts_gym.belief import moves
from mcts_gym.belief.continuous import ContinuousFit
from mcts_gym.belief.draws import NO_DRAWS
from mcts_gym.belief.particles import ENDED, MOVING_SHARE, Particle, Replayer, least_misfit
from mcts_gym.belief.percepts import Evidence, Percept
from mcts_gym.belief.simulation import Simulation
from mcts_gym.belief.sites import Sites
from mcts_gym.cloning.model import ClonedState
from mcts_gym.options import Sampler
from mcts_gym.runtime.budget import Cost

MAX_REPLAYED = 500  # Steps. What was drawn before them can no longer be redrawn.
_CALLS_PER_PARTICLE = 16
_LEAST_PARTICLES, _MOST_PARTICLES = 32, 1_024
_CANDIDATES = 4  # For each particle, where only the nearest or the likeliest are kept.


class ParticleFilter:
    """The belief about one episode. `after` returns a new one, so an update can be begun again.

    Attributes:
        is_lost: Whether the particles differ from the real episode in something that was shown.
        calls: Those of the latest update.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._options = simulation, simulation.options
        self._particles = [Particle()]
        self.is_lost = False
        self.calls, self._size = 0, 0
        self._steps: list[Evidence] = []  # One for each of a particle's draws.
        self._sites, self._continuous = Sites(), ContinuousFit()
        self._fits_floats = simulation.fits_floats and not self._options.likelihood
        self._has_many_starts = False  # Then the particles can never hold all that is possible.
        self._history: tuple[Percept, ...] = ()  # Kept only for a user's sampler.

    @property
    def states(self) -> list[ClonedState]:
        return [each.state for each in self._particles if each.state]

    def after(
        self, evidence: Evidence, budget: Cost, calls: float, rng: np.random.Generator
    ) -> "ParticleFilter":
        """Return the belief after a real step, given a move's budget and about how many `calls`."""
        later = copy.copy(self)
        if len(later._steps) == MAX_REPLAYED:
            later._forget_draws(later.states)
        later._size = int(np.clip(calls / _CALLS_PER_PARTICLE, _LEAST_PARTICLES, _MOST_PARTICLES))
        later._steps, later._sites = [*later._steps, evidence], later._sites.copy()
        later._continuous = copy.copy(self._continuous)
        replayer = Replayer(self._simulation, later._steps, later._sites, budget, rng)
        if self._options.sampler:
            later._sample(replayer, self._options.sampler)
        else:
            later._update(replayer)
        later.calls = replayer.calls
        return later

    def _update(self, replayer: Replayer) -> None:
        fitting = self._stepped(replayer)
        if not self.states:
            starts = len({each.state for each in fitting})
            self._has_many_starts = 2 * starts > max(len(fitting), _LEAST_PARTICLES)
        self._sites.begin()
        # What could not be repaired at an earlier move is not worth most of each later one.
        fitting = moves.repaired(replayer, fitting, goal=self._particles[0].fit.misfit)
        if fitting[0].fit.misfit >= ENDED:  # The last belief is all that there is to go on.
            self.is_lost = True
            self._forget_draws(self.states)
            return
        if fitting[0].fit.misfit and self._fits_floats:
            fitting = least_misfit(self._continuous.find_in_error(replayer, fitting))
        is_continuous = self._steps[-1].is_continuous.any()
        if len(fitting) < self._size or not is_continuous:
            persists = self._has_many_starts or fitting[0].fit.misfit > 0
            fitting = moves.rejuvenated(replayer, fitting, persists)
        self.is_lost = fitting[0].fit.misfit > 0
        if is_continuous:  # No draws lead to the states that this makes.
            states, was_far_off = self._continuous.adjust(replayer, fitting, self._size)
            self.is_lost |= was_far_off
            self._forget_draws(states)
        else:
            kept = replayer.rng.permutation(len(fitting))[: self._size]
            self._particles = [fitting[at] for at in kept.tolist()]

    def _stepped(self, replayer: Replayer) -> list[Particle]:
        """Let the particles take the real action, again while too few fit, and return the best."""
        children = replayer.children(self._particles)
        has_likelihood = self._options.likelihood is not None
        found = list(itertools.islice(children, self._size))
        if self._fits_floats:
            found = self._continuous.find(replayer, found)
        is_selective = has_likelihood or self._steps[-1].is_continuous.any()
        goal = self._particles[0].fit.misfit
        wanted = self._size * (_CANDIDATES if is_selective else 1)
        wanted -= sum(each.fit.misfit <= goal for each in found)
        while wanted > 0 and (child := next(children, None)):
            found.append(child)
            wanted -= child.fit.misfit <= goal
        found = least_misfit(found)
        return _resampled(found, self._size, replayer.rng) if has_likelihood else found

    def _sample(self, replayer: Replayer, sampler: Sampler) -> None:
        simulation, evidence = self._simulation, self._steps[-1]
        states = list[ClonedState]()
        self._history = *self._history, evidence.percept
        while len(states) < self._size and not (states and replayer.spent(1) > MOVING_SHARE):
            replayer.calls += 1
            simulation.reset(NO_DRAWS)
            simulation.call(sampler, self._history, replayer.rng)
            states.append(simulation.shown_as(evidence.percept.observation, evidence.legal))
        self._forget_draws(states)

    def _forget_draws(self, states: list[ClonedState]) -> None:
        self._particles = [Particle(state, state) for state in states]
        self._steps, self._sites = [], Sites()


def _resampled(children: list[Particle], count: int, rng: np.random.Generator) -> list[Particle]:
    """Draw children systematically, by the likelihood of their last step."""
    logs = np.array([e.fit.log_likelihood - e.previous_fit.log_likelihood for e in children])
    totals = np.cumsum(np.exp(logs - logs.max()))
    marks = (rng.random() + rng.permutation(count)) / count * totals[-1]
    return [children[at] for at in np.searchsorted(totals, marks).tolist()]
