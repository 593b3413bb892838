"""The entrants that make a plan from the root, after which the leading policy plays on."""

import math
from typing import Any

import numpy as np

from mcts_gym.planners.archive.planner import Archived, ArchiveSearch
from mcts_gym.planners.auto.entrants import Entrant
from mcts_gym.planners.auto.evidence import Gain, GainRecord, Range, Samples
from mcts_gym.planners.auto.move import MAX_BATCH_STEPS, Controller, Move, Work, negligible
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.sequences.distributions import STYLES, Categorical, Gaussian, shifted
from mcts_gym.planners.sequences.icem import ICEM
from mcts_gym.planners.sequences.iterations import Iterations, Learnt, fitting_population
from mcts_gym.runtime.random_numbers import U32_BITS

_MOST_FIRST_ACTIONS, _EPISODES_PER_FIRST_ACTION = 16, 10
_FIRST_ACTION_CHANGES = 0.1, -0.1, 0.5, -0.5  # Of a continuous action's normalised entries.
_ARCHIVE_WEIGHT_UNDER_NOISE = 0.1
_SEQUENCES_SHARE = 0.3
_LENGTH_FACTOR = 1.8  # Times the cube root of a move's calls: 26 steps for 3,000, with no noise.
# Under noise it is multiplied by the fraction of signal to this power, or at least by this part,
_SHORTENING, _LEAST_LENGTH_PART = 1.6, 0.2
_NOISY_DECAY = 0.3  # and later rewards fade at each step by this times the fraction of noise.
_LEAST_SAMPLES, _SEQUENCES_PER_STEP, _MOST_SEQUENCES = 2, 10, 100  # Under noise.
_LEAST_SEQUENCES, _MOST_SLICES = 4, 1_000
_OPTIMISM, _SURPRISE = 2.0, 1.7  # In standard errors.


class FirstAction(Entrant):
    """Changes the leading policy's first action alone: the rollout algorithm."""

    title, is_policy = "another first action", False
    margin = 1.0  # The best of several has often been lucky.

    def controllers(self, move: Move) -> list[Controller]:
        own, count = move.first_step(move.leader)[1], move.action_count
        if move.is_listed:
            indices = move.rng.choice(count, min(count, _MOST_FIRST_ACTIONS), replace=False)
            steps = (indices[indices != min(int(own[0] * count), count - 1), None] + 0.5) / count
        else:
            direction = move.rng.choice((-1, 1), move.action_size) * move.rng.uniform(0.5, 2)
            steps = np.clip(own + np.outer(_FIRST_ACTION_CHANGES, direction), 0, 1)
            steps = steps[(steps != own).any(axis=1)]
        if move.known.is_random:
            steps = steps[: max(0, int(move.episodes_in(1) / _EPISODES_PER_FIRST_ACTION) - 1)]
        return [move.leader._replace(plan=step[None]) for step in steps]

    def _noise_range(self, move: Move) -> Range | None:
        return move.known.noise_range(1)


class KeptPlan(Entrant):
    """The rest of the last move's best episode, if that was exact and went to the end.

    So a way to the goal is given up only for a better one, whoever searches at this move.
    """

    title, is_policy = "the last move's plan", False
    _controller: Controller | None = None
    _gain = Gain()

    def controllers(self, move: Move) -> list[Controller]:
        return [self._controller] if self._controller else []

    def gain(self, move: Move, samples: Samples) -> Gain:
        return super().gain(move, samples) if samples.gains else self._gain

    def keep(self, move: Move, winner: Controller, episode: Episodes | None, gain: Gain) -> None:
        """Take over a move's winner. Until it is played again, it is expected to gain as much."""
        self._controller, self._gain = None, Gain(max(gain.mean, 0), gain.mean**2)
        if episode and episode.has_ended[0] and not (move.known.is_random or move.known.falls):
            plan = winner.plan if winner.is_drawn else episode.entries[0, : episode.lengths[0]]
            self._controller = winner._replace(plan=plan[1:]) if len(plan) > 1 else None


class PlanSearch(Entrant):
    """An entrant that has a plan only at the moves when it has searched."""

    is_policy, is_search = False, True
    _searched_at: int | None = None

    @property
    def weighs_first_actions(self) -> bool:
        """Whether it is trusted to have chosen among all first actions, on more than a race has."""
        return False


class ArchivePlan(PlanSearch):
    """Follows ArchiveSearch's best path, which can lead to a reward that nothing else has seen."""

    title = "ArchiveSearch's path"
    margin = 1.0  # Under noise, its path is the luckiest of many.
    _found: Archived | None = None

    def controllers(self, move: Move) -> list[Controller]:
        if self._found is None or self._searched_at != move.known.moves:
            return []
        plan = np.array(self._path)[:, None] / 2**U32_BITS
        return [move.leader._replace(plan=plan, is_drawn=True)]

    def planner(self) -> tuple[type, dict[str, Any]]:
        return ArchiveSearch, {}

    def weight(self, move: Move) -> float:
        if not move.knows_state:
            return 0.0
        return _ARCHIVE_WEIGHT_UNDER_NOISE if move.known.is_random and self.chance < 0.5 else 1.0

    def improve(self, move: Move, share: float) -> Work:
        planner = ArchiveSearch(discount=move.settings.discount)
        # Several small archives do to try it out, but a distant goal needs one large one.
        members = move.team.size if self.chance < 0.5 and not move.settings.policy else 1
        self._found, self._path = move.explore(planner, share, self._found, members)
        self._searched_at = move.known.moves
        return iter(())

    def is_needed(self, move: Move, best: Episodes) -> bool:
        """Where every step pays the same, only exploring can gain."""
        return move.knows_state and bool(np.ptp(best.rewards[best.steps()]) <= negligible(best))


class ICEMPlan(PlanSearch):
    """Follows iCEM's best sequence, which is found with the learnt value at its end."""

    title, is_scaled_up = "ICEM's sequence", True
    _learnt: Learnt | None = None

    def __init__(self, move: Move) -> None:
        super().__init__(move)
        self.chance = 0.5
        self._length, self._samples = 1, 1
        self._played_length = 0.0  # Its sequences may last longer than the leader does.
        self._near = GainRecord()  # The record of its gain within the sequence.

    def controllers(self, move: Move) -> list[Controller]:
        if self._learnt is None or self._searched_at != move.known.moves:
            return []
        return [move.leader._replace(plan=self._learnt.elites.sequences[0])]

    def planner(self) -> tuple[type, dict[str, Any]]:
        return ICEM, {"horizon": self._length, "samples": self._samples}

    @property
    def weighs_first_actions(self) -> bool:
        return self.chance > 0.5

    def weight(self, move: Move) -> float:
        """Leave a fall to the linear policy until it is near, as a sequence only puts it off."""
        return float(not move.known.falls or move.known.length < self._usual_length(move) / 2)

    def least_share(self, move: Move) -> float:
        return _SEQUENCES_SHARE

    def improve(self, move: Move, share: float) -> Work:
        until = move.progress() + share
        length, samples, affordable = self._sizes(move, share)
        move.learn()
        own = move.batch([move.leader], move.new_seeds(1), length)
        yield own
        played = own.episodes.entries[0, : own.episodes.lengths[0]]
        iterations = self._iterations(move, shifted(played, 0, length), affordable)
        # Under noise, what is further off is less sure, and a later search will see it better.
        decay = 1 - _NOISY_DECAY * min(move.known.noise_fraction.value, 1)
        seeds, count = move.new_seeds(samples), None
        while True:
            sequences = iterations.sequences[:count]
            batch = move.batch([move.leader], seeds.repeat(len(sequences)), length)
            episodes = batch.episodes
            episodes.entries[:] = np.tile(sequences, (samples, 1, 1))
            yield batch
            returns = move.returns(episodes).reshape(samples, -1)
            move.known.add_noise(returns, episodes.lengths.mean())
            iterations.learn(move.scores(episodes, decay).reshape(samples, -1).mean(axis=0))
            self._learnt, self._searched_at = iterations.learnt, move.known.moves
            self._length, self._samples = length, samples
            self._played_length = float(episodes.lengths.mean())
            if (count := round(affordable * (until - move.progress()) / share)) < 1:
                return
            iterations.advance()

    def measure(self, move: Move, samples: Samples, own: Episodes, leaders: Episodes) -> None:
        """Note the gains within the sequence, and how well learnt values predicted the rest."""
        steps, horizon, discount = self._length, own.rewards.shape[1], move.settings.discount
        gains = (own.rewards - leaders.rewards) * discount ** np.arange(horizon)
        samples.near_gains += gains[:, :steps].sum(axis=1).tolist()
        best = own._replace(rewards=np.full_like(own.rewards, move.known.best_reward))
        samples.most_gain = float(move.returns(best).mean() - move.scores(leaders).mean())
        if move.known.is_random and steps < horizon:
            values = move.values(own, steps) - move.values(leaders, steps)
            predicted, found = discount**steps * values, gains[:, steps:].sum(axis=1)
            move.known.slope = move.known.slope.plus(predicted @ found, predicted @ predicted)

    def gain(self, move: Move, samples: Samples) -> Gain:
        """Estimate the gain of searching again at every move, from that of one sequence.

        The next move will extend the sequence, so the policy that follows it here will never be
        played. What that earns is noise even where the model has none, unless the episode ends.
        """
        noise, repeats = self._noise_range(move), max(1, samples.length / self._length)
        if noise is None and (samples.has_ended or repeats == 1):
            return super().gain(move, samples)
        gain = self.gain_record.gain(samples.gains, noise or (0.0, math.inf))
        if gain.variance == math.inf:
            return gain
        if noise is None and move.settings.policy is None:
            # The sequence is exact and only what follows it is in doubt. So it gets the benefit of
            # that doubt, which is then no longer counted against it in full.
            gain = Gain(gain.mean + _OPTIMISM * gain.error, gain.variance / _OPTIMISM**2)
        else:
            # The whole gain is taken to be like the part within the sequence, until it proves not.
            near = self._near.gain(samples.near_gains, noise)
            surprise = (gain.mean - near.mean) ** 2 - _SURPRISE**2 * gain.variance
            if variance := max(near.mean**2 + near.variance, surprise):
                gain = Gain(near.mean, variance).given(gain)
        mean = min(repeats * gain.mean, max([samples.most_gain, *samples.gains]))
        return Gain(mean, repeats**2 * gain.variance)

    def record(self, move: Move, samples: Samples) -> None:
        super().record(move, samples)
        self._near = self._near.after(samples.near_gains, self._noise_range(move))

    def age(self) -> None:
        super().age()
        self._near = self._near.aged(self.drift)

    def _noise_range(self, move: Move) -> Range | None:
        return move.known.noise_range(self._length)

    def _usual_length(self, move: Move) -> float:
        signal = max(1 - move.known.noise_fraction.value, 0)
        part = max(signal**_SHORTENING, _LEAST_LENGTH_PART)
        return float(part * _LENGTH_FACTOR * move.calls ** (1 / 3))

    def _sizes(self, move: Move, share: float) -> tuple[int, int, float]:
        """Return the sequences' length, how often each is played, and how many can be."""
        calls, is_random = share * move.calls, move.known.is_random
        samples = _LEAST_SAMPLES if is_random else 1
        usual = self._usual_length(move)
        length = max(
            1, min(math.ceil(usual), move.horizon, int(calls / samples / _LEAST_SEQUENCES))
        )
        episodes = calls / min(length, max(move.known.length, self._played_length))
        episodes = min(episodes, share * (move.settings.budget.simulations or math.inf))
        if is_random:
            # Episodes that end at once leave few sequences to tell apart, and more for samples.
            enough = _SEQUENCES_PER_STEP * move.known.length**2 if move.known.ends else math.inf
            most = min(episodes, MAX_BATCH_STEPS / length) / min(enough, _MOST_SEQUENCES)
            samples = max(samples, int(most))
        return length, samples, episodes / samples

    def _iterations(self, move: Move, own: np.ndarray, affordable: float) -> Iterations:
        """Begin from the leading policy's own sequence, and from the last search's best."""
        length, population = len(own), fitting_population(affordable)
        widest = (
            Categorical.widest(length, min(move.action_count, _MOST_SLICES))
            if move.is_listed
            else Gaussian.widest(length, move.action_size)
        )
        moves = length if self._searched_at is None else move.known.moves - self._searched_at
        if self._learnt is not None and moves < length:
            learnt, kept = self._learnt.carried_over(moves, widest)
        else:  # Normal draws never keep to the ends of a range, where the best action often is.
            ends = () if move.is_listed else (0.0, 1.0)
            learnt, kept = Learnt.first(widest), np.multiply.outer(ends, np.ones_like(own))
        styles = move.rng.integers(STYLES, size=round(population / 4 * (1 - self.chance)))
        around = widest.around(own).draw(styles, move.rng)
        return Iterations(population, learnt, np.concatenate([own[None], around, kept]), move.rng)
