"""Particles, which are simulated episodes, and playing them beside the real one."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from mcts_gym.belief.draws import NO_DRAWS, Draws
from mcts_gym.belief.percepts import UNSEEN, Evidence
from mcts_gym.belief.simulation import Simulation
from mcts_gym.belief.sites import Proposal, Sites
from mcts_gym.cloning.model import ClonedState, Step
from mcts_gym.introspect.generators import global_rng_state
from mcts_gym.jit.clock import thinking_time
from mcts_gym.runtime.budget import Cost

# Fractions of a move's budget: for stepping particles, for that and moving them, and for a repair.
STEPPING_SHARE, MOVING_SHARE, REPAIR_SHARE = 0.25, 0.5, 0.9
ENDED = 1e9  # The misfit of a step that ends the episode, since the real one goes on.


class Fit(NamedTuple):
    """How well some simulated steps agree with the real ones."""

    misfit: float = 0.0
    log_likelihood: float = 0.0  # By the user's function, or of other players' moves.

    def plus(self, other: "Fit") -> "Fit":
        return Fit(self.misfit + other.misfit, self.log_likelihood + other.log_likelihood)


class Particle(NamedTuple):
    """A simulated episode. Its `draws` lead from `origin` to `state`; None is before the reset."""

    state: ClonedState | None = None
    origin: ClonedState | None = None
    draws: tuple[Draws, ...] = ()
    fit: Fit = Fit()
    reward: float = 0.0  # That of its last step,
    previous: ClonedState | None = None  # the state before that step,
    previous_fit: Fit = Fit()  # and the fit until then.


def least_misfit(particles: list[Particle]) -> list[Particle]:
    least = min(each.fit.misfit for each in particles)
    return [each for each in particles if each.fit.misfit == least]


@dataclass
class Replayer:
    """Plays particles through the real episode's steps, in one update of a belief.

    Attributes:
        steps: The evidence of each real step that particles have draws for.
        budget: That of the whole move.
    """

    simulation: Simulation
    steps: list[Evidence]
    sites: Sites
    budget: Cost
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.calls, self._started = 0, thinking_time()
        self._likelihood = self.simulation.options.likelihood

    def spent(self, more_calls: int = 0) -> float:
        """Return the fraction of the budget that has been spent, or will be after more calls."""
        by_time = (thinking_time() - self._started) / self.budget.seconds
        return max((self.calls + more_calls) / self.budget.calls, by_time)

    def children(self, parents: list[Particle]) -> Iterator[Particle]:
        """Yield a child of each parent in turn, while that is affordable and they can differ."""
        before, is_random = global_rng_state(), False
        made = dict[int, Particle]()
        for turn in itertools.count():
            for parent in map(parents.__getitem__, self.rng.permutation(len(parents)).tolist()):
                if made and self.spent(1) > STEPPING_SHARE:
                    return
                if is_random or id(parent) not in made:
                    made[id(parent)] = self.child(parent)
                    is_random |= made[id(parent)].draws[-1] is not NO_DRAWS
                    # A global generator may have been reached under a name that is not patched.
                    is_random |= len(made) == 1 and turn == 0 and global_rng_state() != before
                yield made[id(parent)]
            if not is_random:
                return

    def child(self, parent: Particle, draws: Draws = NO_DRAWS) -> Particle:
        """Return a particle after the latest real action."""
        (state, reward, _), draws, fit = self._play(parent.state, len(parent.draws), draws)
        state = self.simulation.with_snapshot(state) if fit.misfit < ENDED else state
        episode, total = (*parent.draws, draws), parent.fit.plus(fit)
        return Particle(state, parent.origin, episode, total, reward, parent.state, parent.fit)

    def is_local(self, proposal: Proposal) -> bool:
        """Return whether a proposal needs only the last step to be played again."""
        return min(proposal.places) == len(self.steps) - 1

    def affords(self, proposal: Proposal, share: float) -> bool:
        return self.spent(1 if self.is_local(proposal) else len(self.steps)) <= share

    def replay(self, particle: Particle, proposal: Proposal, slack: float = 0) -> Particle | None:
        """Play an episode again with a change, or return it as it is if that does not touch it.

        Return None as soon as its misfit has grown by more than `slack`.
        """
        draws, last = proposal.applied_to(particle.draws, self.rng), len(self.steps) - 1
        if draws is None:
            return particle
        state, fit = particle.previous, particle.previous_fit
        most = particle.fit.misfit + slack
        if not self.is_local(proposal):
            state, fit = particle.origin, Fit()
            for step in range(last):
                (state, *_), draws[step], own = self._play(state, step, draws[step])
                fit = fit.plus(own)
                if fit.misfit > most or own.misfit >= ENDED:
                    return None
                if step in (0, last - 1):  # After a reset too, which may have made a generator.
                    state = self.simulation.with_snapshot(state)
        moved = self.child(Particle(state, particle.origin, tuple(draws[:last]), fit), draws[last])
        return moved if moved.fit.misfit <= most else None

    def _play(self, state: ClonedState | None, step: int, draws: Draws) -> tuple[Step, Draws, Fit]:
        """Simulate one of the real steps, and compare the two."""
        simulation, evidence = self.simulation, self.steps[step]
        self.calls += 1
        if state is None:
            result, draws = simulation.reset(draws)
        else:
            result, draws = simulation.step(state, evidence.percept.action, draws)
        if draws is not NO_DRAWS:
            self.sites.note(step, draws)
        if result[2]:
            return result, draws, Fit(ENDED)
        if evidence.percept.action is UNSEEN:  # The other player chose uniformly.
            choices = len(state.actions) if state and state.actions else 1
            return result, draws, Fit(evidence.misfit(*result[:2]), -math.log(choices))
        if self._likelihood is None:
            return result, draws, Fit(evidence.misfit(*result[:2]))
        likelihood = simulation.call(self._likelihood, *evidence.percept)
        if not (isinstance(likelihood, Real | np.bool_) and 0 <= likelihood < math.inf):
            raise ValueError(f"likelihood must return a number of at least 0, not {likelihood!r}.")
        return result, draws, Fit(0, math.log(likelihood)) if likelihood else Fit(1)
