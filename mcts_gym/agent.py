"""A planner bound to a live environment."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_bool
from mcts_gym.binding import Binding, bind
from mcts_gym.binding.belief import Belief, BeliefBinding
from mcts_gym.binding.seats import SeatsBinding
from mcts_gym.binding.vectors import is_batch, members_of, row_of, stack_actions
from mcts_gym.guidance.observation_policy import with_observations
from mcts_gym.gym_tools.actions import masked
from mcts_gym.model.protocol import State
from mcts_gym.options import (
    DEFAULT_MAX_BYTES,
    AgentOptions,
    GetState,
    LegalActions,
    Likelihood,
    Resample,
    Sampler,
    SetState,
)
from mcts_gym.planners.auto.planner import Auto, Chosen
from mcts_gym.planners.base import affordable_cost, after_spending, check_players, with_upkeep
from mcts_gym.runtime.decision import Decision, Search
from mcts_gym.runtime.planner import (
    Planner,
    Remembering,
    check_takes_histories,
    shows_states,
)
from mcts_gym.workers.pool import WorkerPool, check_workers

_NOT_PICKLED = "_first_bindings", "_pool"


class Agent:
    """Plans from the environment's present state, without disturbing it.

    Args:
        env: A Gymnasium environment with any wrappers, a ``SyncVectorEnv``, a Stable-Baselines3
            ``DummyVecEnv``, or a PettingZoo AEC game.
        planner: For instance ``UCT(simulations=1000)``. By default, `Auto`.
        seed: Makes the decisions repeatable. It tells the planner nothing of the random numbers
            that the environment has still to draw, even if that has the same seed.
        reuse: Start each search from the last one's in the same episode. None leaves it to the
            planner: `Auto`, `ICEM`, `ArchiveSearch` and `GraphSearch` do, and `UCT` does not.
        get_state: ``env -> state``, for the unwrapped environment, in place of a snapshot.
        set_state: ``(env, state) -> None``, which goes with it.
        resample: ``(env, rng) -> None``. Called on the unwrapped clone before each simulated step,
            to redraw whatever the agent could not know; in a game, before each of the agent's own.
            With ``full_state=False`` it is for PettingZoo games, and begins each simulation.
        skip_wrappers: Wrapper classes that only watch the episode, and are left out of plans.
        legal_actions: ``env -> actions``, of the action space of `env`. Called on the unwrapped
            clone in every state of the search, in place of any mask.
        ignore: Names of attributes that do not tell states apart, such as step counters and logs,
            on the environment or on any object in it. They are still saved and restored.
        max_bytes: A search on a clone stops, by ``"memory"``, once its states take about this much.
        clone: Plan in a clone even where there is a compiled model.
        full_state: False makes it know only what `reset` and `step` returned, and the actions
            taken. It then plans from a `belief`, whose upkeep counts against the budget. In a game,
            each move depends only on what its player has seen.
        likelihood: ``(env, action, observation, reward) -> float``. How likely a real step's
            result is, given the state that a simulated step has left the unwrapped clone in.
        sampler: ``(env, history, rng) -> None``. Puts a clone that has just been reset in a state
            that could follow the history, which has an (action, observation, reward) for each step.
        workers: Share each decision of `Auto`, `UCT`, `ICEM` or `MonteCarlo` among so many
            processes, this one included, or threads if the search is compiled. A budget of steps or
            simulations is their total.

    Attributes:
        decision: The latest search's result; in a vector, the last environment's.
    """

    def __init__(
        self,
        env: Any,
        planner: Planner | None = None,
        *,
        seed: Seed = None,
        reuse: bool | None = None,
        get_state: GetState | None = None,
        set_state: SetState | None = None,
        resample: Resample | None = None,
        skip_wrappers: Iterable[type] = (),
        legal_actions: LegalActions | None = None,
        ignore: Iterable[str] = (),
        max_bytes: int = DEFAULT_MAX_BYTES,
        clone: bool = False,
        full_state: bool = True,
        likelihood: Likelihood | None = None,
        sampler: Sampler | None = None,
        workers: int = 1,
    ) -> None:
        planner = Auto() if planner is None else planner
        if isinstance(planner, type) or not isinstance(planner, Planner):
            raise TypeError(f"planner must be one such as UCT(simulations=1000), not {planner!r}.")
        if reuse is None:
            reuse = getattr(planner, "reuses_by_default", False)
        can_reuse = isinstance(planner, Remembering) and planner.can_reuse
        if check_bool("reuse", reuse) and not can_reuse:
            raise ValueError(
                f"{planner!r} cannot start from an earlier search: reuse=True needs UCT without "
                "table_size, or another planner that can."
            )
        self._options = AgentOptions(
            reuse=reuse,
            get_state=get_state,
            set_state=set_state,
            resample=resample,
            skip_wrappers=skip_wrappers,
            legal_actions=legal_actions,
            ignore=ignore,
            max_bytes=max_bytes,
            clone=clone,
            full_state=full_state,
            likelihood=likelihood,
            sampler=sampler,
            workers=workers,
        )
        if not full_state:
            check_takes_histories(planner, reuse)
        check_workers(planner, self._options.workers)
        self.env, self.planner = env, planner
        self._rng, self._members = as_generator(seed), members_of(env)
        # Any clone that is needed is refused now, if at all.
        for binding in self._current_bindings():
            check_players(planner, binding.model)
            binding.warn_of_foresight()
        self._searches: dict[Binding, tuple[Hashable, Search]] = {}
        self.decision: Decision | None = None

    @property
    def model(self) -> Any:
        """The model that is planned in; in a vector, the first environment's."""
        return self._first_bindings[0].current(states_are_read=True).model

    @property
    def model_kind(self) -> str:
        """Where the model comes from.

        ``"built-in"``, ``"table"`` and ``"equations"`` run compiled. A clone's is ``"hooks"`` or
        ``"snapshot"``.
        """
        return self._current_bindings()[0].kind

    @property
    def sees_full_state(self) -> bool:
        """Whether plans start from all that the environment holds, shown or not.

        They do unless `full_state` is False, or a `resample` redraws what was found to be hidden.
        A trained policy sees only observations.
        """
        return any(binding.sees_full_state for binding in self._current_bindings())

    @property
    def belief(self) -> Belief:
        """With ``full_state=False``, the particles, which look like the unwrapped environment."""
        if not isinstance(binding := self._single(), BeliefBinding | SeatsBinding):
            raise self._without_belief("belief")
        return binding.belief(affordable_cost(self.planner), self._rng)

    @property
    def is_exact(self) -> bool:
        """Whether snapshots are exact, and every real step has gone as predicted."""
        return all(binding.is_exact for binding in self._current_bindings())

    @property
    def state(self) -> State:
        """The environment's present state, as the model writes it, or else the belief."""
        binding = self._single().current(states_are_read=True)
        if isinstance(binding, BeliefBinding | SeatsBinding):
            binding.belief(affordable_cost(self.planner), self._rng)
        return binding.state()

    @property
    def tree(self) -> Any:
        """The latest search, to print or look into. That of `UCT` or `Gumbel` is a `SearchTree`."""
        if self._single() not in self._searches:
            raise ValueError("There is no tree to show: call act or plan first.")
        _, found = self._searches[self._single()]
        return found.search if isinstance(found, Chosen) and found.search else found

    def plan(self) -> Decision:
        """Search from the present state."""
        self._bind_again_if_outdated()
        return self._plan(self._single(), None)

    def act(self, observation: object = None, *, action_masks: Any = None) -> Any:
        """Plan, and return the action to pass to ``env.step``.

        The plan starts from the environment's state; an observation is only checked against it.
        """
        if self._members.is_vector:
            return self.predict(observation, action_masks=action_masks)[0]
        self._bind_again_if_outdated()
        return self._act(self._current_bindings()[0], observation, action_masks)

    def observe(self, observation: object, *, action: object = None, reward: object = None) -> None:
        """With ``full_state=False``, report on a real system that the environment simulates.

        An observation alone begins an episode. Each later one comes with the action that led to
        it, and with the reward if that is known. Then call `act` with no observation.
        """
        if not isinstance(binding := self._single(), BeliefBinding):
            raise self._without_belief("observe")
        binding.tell(observation, action, reward)

    def predict(
        self,
        observation: object,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """Do as `act` does with Stable-Baselines3's signature, for one observation or a batch."""
        self._bind_again_if_outdated()
        count = len(self._first_bindings)
        if not self._members.is_vector:
            if not is_batch(observation, getattr(self.env, "observation_space", None)):
                action = self.act(observation, action_masks=action_masks)
                return action if isinstance(action, dict | tuple) else np.asarray(action), None
        elif self._members.changes_observations:
            observation = None
        if count == 1 and action_masks is not None and np.ndim(action_masks) == 1:
            action_masks = [action_masks]
        actions = [
            self._act(binding, row_of(observation, at, count), row_of(action_masks, at, count))
            for at, binding in enumerate(self._current_bindings())
        ]
        return stack_actions(actions, self.env), None

    def __getstate__(self) -> dict[str, object]:
        """Leave out searches and bindings, which belong to this very environment."""
        kept = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        return kept | {"_searches": {}}

    def __repr__(self) -> str:
        model = self.model_kind + ("" if self.is_exact else " (approximate)")
        state = "the full state" if self.sees_full_state else "a resampled state"
        has_belief = isinstance(self._current_bindings()[0], BeliefBinding | SeatsBinding)
        state = "a belief" if has_belief else state
        return f"Agent({self.planner!r}, model: {model}, plans from {state})"

    @functools.cached_property
    def _first_bindings(self) -> list[Binding]:
        """Each environment's binding. An unpickled agent makes them at its first use."""
        return [bind(member, self._options) for member in self._members.envs]

    @functools.cached_property
    def _pool(self) -> WorkerPool:
        return WorkerPool(self._options.workers)

    def _current_bindings(self) -> list[Binding]:
        states_are_read = shows_states(self.planner)
        return [binding.current(states_are_read) for binding in self._first_bindings]

    def _bind_again_if_outdated(self) -> None:
        for at, earlier in enumerate(self._first_bindings):
            if earlier.is_outdated() and not earlier.is_over():
                binding = self._first_bindings[at] = bind(self._members.envs[at], self._options)
                binding.is_exact &= earlier.is_exact
                self._searches.pop(earlier, None)

    def _single(self) -> Binding:
        if len(self._first_bindings) > 1:
            raise ValueError("This agent acts in a vector of environments: call predict or act.")
        return self._current_bindings()[0]

    def _without_belief(self, wanted: str) -> ValueError:
        if self._options.full_state:
            return ValueError(
                f"This agent reads the true state. For {wanted}, pass full_state=False."
            )
        return ValueError(
            f"This agent has no {wanted}: it follows a game as its environment is stepped, by the "
            "game's own resampler if there is one."
        )

    def _act(self, binding: Binding, observation: object, mask: object) -> Any:
        is_over = binding.is_over()
        if is_over and (self._members.is_vector or binding.resets_itself):
            return binding.actions.to_env(binding.actions.placeholder())  # The next step resets.
        if not is_over and observation is not None and not binding.is_showing(observation):
            raise ValueError(
                "This observation is not the bound environment's latest. An Agent plans from the "
                "state of the environment that it was given, so step that very one."
            )
        return binding.actions.to_env(self._plan(binding, mask).action)

    def _plan(self, binding: Binding, mask: object) -> Decision:
        if binding.is_over():
            raise ValueError("The episode is over, so there is nothing to plan: call env.reset().")
        spent = binding.prepare(affordable_cost(self.planner), self._rng)
        planner: Any = with_observations(
            after_spending(self.planner, spent),
            observe=binding.observe,
            from_env=binding.actions.from_env,
            mask_of=binding.mask_of,
        )
        if (steps_left := binding.steps_left()) is not None and hasattr(planner, "within"):
            planner = planner.within(steps_left)
        seed = int(self._rng.integers(2**63))
        episode, last = self._searches.pop(binding, (None, None))
        remembers = hasattr(planner, "search") and hasattr(planner, "can_reuse")

        def search() -> Decision:
            state = binding.state(mask)
            model = masked(binding.model, state, binding.actions, mask)
            reuse = last if self._options.reuse and episode == binding.episode() else None
            if self._options.workers > 1:
                found = self._pool.search(planner, binding, model, state, seed, reuse)
            elif remembers:
                found = planner.search(model, state, seed=seed, reuse=reuse)
            else:
                found = Search(planner.plan(model, state, seed=seed))
            self._searches[binding] = binding.episode(), found
            return found.decision

        self.decision = with_upkeep(binding.run_search(seed, search), spent, self.planner)
        binding.actions.warn_if_bounds_mislead(self.decision.action)
        return self.decision
