"""PettingZoo's turn-based games as models."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.cloning.checks.validation import validate
from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.legality import Legal, Legality, UserLegality
from mcts_gym.cloning.model import ClonedModel, ClonedState, Step
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.gym_tools.recorder import Info
from mcts_gym.gym_tools.wrappers import Layers, step_of
from mcts_gym.model.protocol import MAX_PLAYERS
from mcts_gym.options import DEFAULT_OPTIONS, AgentOptions, Resample

_ROUNDING = 1e-9
_WIN_DRAW_LOSS = ("chess", "connect_four", "go_", "tictactoe")
# PettingZoo's wrappers that change nothing in a game of legal moves.
_PASSIVE = {
    *("AssertOutOfBoundsWrapper", "BaseWrapper", "CaptureStdoutWrapper", "MultiEpisodeEnv"),
    *("OrderEnforcingWrapper", "RecordVideo", "TerminateIllegalWrapper"),
}


class TurnBasedModel(ClonedModel):
    """A clone of an AEC game. Its steps pass over the players who have dropped out."""

    two_player = True

    def __init__(self, env: Any, options: AgentOptions, kind: type[Clone] = Clone) -> None:
        game = _without_passive_wrappers(env)
        name = str(env.metadata.get("name", type(game).__name__))
        self.player_count = check_int(
            f"{name}'s players", len(game.possible_agents), 2, MAX_PLAYERS
        )
        legality: Legality = _TurnLegality(game)
        if options.legal_actions:
            legality = UserLegality(legality.actions, options.legal_actions)
        super().__init__(kind([game], CloneSetup(options)), legality)
        self.pays_at_end = name.startswith(_WIN_DRAW_LOSS)
        self.return_range = (-1.0, 1.0) if self.pays_at_end else None

    @property
    def zero_sum(self) -> bool:
        """Whether rewards are player 0's alone. Information sets always need each player's."""
        clone = self.clone
        return (
            self.player_count == 2 and clone.profile.is_zero_sum and clone.setup.options.full_state
        )

    def observe(self, state: ClonedState) -> object:
        return state.observation

    def describe(self, observation: object = None, info: Info | None = None) -> ClonedState:
        layers = self.clone.working.layers
        if is_over(game := layers[0]):
            return ClonedState(None, ())
        pass_over_dropped_out(game)
        agent = game.agent_selection
        observation = game.observe(agent)
        actions = self.legality.legal(layers, observation, game.infos[agent])
        return ClonedState(observation, actions, self._mover())

    def _mover(self) -> int:
        game = self.clone.working.base
        return int(game.possible_agents.index(game.agent_selection))

    def _reset(self, seed: int | None) -> ClonedState:
        self.clone.working.base.reset(seed=seed)
        return self.describe()

    def _step(self, action: object) -> Step:
        game = self.clone.working.base
        game.step(action)
        reward = self.as_reward(rewards_in(game))
        state = self.describe()
        return state, reward, state.actions == ()

    def as_reward(self, rewards: tuple[float, ...]) -> Any:
        """Return each player's rewards as this model gives them."""
        if not self.zero_sum:
            return rewards
        if self.clone.containment.is_stepping and abs(sum(rewards)) > _ROUNDING:
            self._give_up_zero_sum()
        return rewards[0]

    def _give_up_zero_sum(self) -> None:
        clone, profile = self.clone, self.clone.profile
        profile.is_zero_sum, profile.version = False, profile.version + 1
        if clone.is_running and not clone.is_optimistic:  # Only an Agent can start again itself.
            profile.refuse(RefusalError(f"{self.name} has proved not zero-sum: plan again."))
        profile.restart()


class PettingZooModel(TurnBasedModel):
    """An AEC game for any number of players, such as tic-tac-toe, chess or Go.

    Player 0 is the first of ``possible_agents``. Plan from `current_state`. A game that does not
    show its players the whole state is warned of, since a planner sees all of it.
    """

    def __init__(self, env: Any, _options: AgentOptions = DEFAULT_OPTIONS) -> None:
        super().__init__(env, _options)
        self.findings = validate(self)
        if not _options.full_state:  # It is then called once for a simulation, at the root.
            self.resample, self.determinize = None, self._resampled

    def current_state(self, observation: object = None, info: Info | None = None) -> ClonedState:
        """Return the environment's present position."""
        if not hasattr(self.clone.sources[0], "agent_selection"):
            raise ValueError("There is no position yet: call the environment's reset() first.")
        return super().current_state()

    def capture(self) -> Hashable:
        """Return a snapshot of the environment as it is now. The clone is left in that state."""
        return self.current_state().snapshot

    def _resampled(self, state: ClonedState, rng: np.random.Generator) -> ClonedState:
        clone = self.clone

        def resampled() -> ClonedState:
            self._go_to(state, rng)
            self._present, resample = None, cast(Resample, clone.setup.options.resample)
            clone.containment.step(resample, clone.working.base, clone.generators.generator)
            self._present = clone.containment.step(self.describe).attach_snapshot(clone.snapshot())
            return self._present

        return self.on_clone(resampled)


def is_playing(game: Any, agent: object) -> bool:
    return agent in game.agents and not (game.terminations[agent] or game.truncations[agent])


def is_over(game: Any) -> bool:
    is_on = is_playing(game, game.agent_selection)
    return not (is_on or any(is_playing(game, agent) for agent in game.agents))


def check_is_playing(game: Any) -> None:
    agent = getattr(game, "agent_selection", None)
    if agent is not None and not (is_playing(game, agent) or is_over(game)):
        raise ValueError(
            f"{agent} is out of the game, so has no move to plan: call env.step(None)."
        )


def pass_over_dropped_out(game: Any) -> None:
    """Take the last, empty step of each player who is out, until one who is still in is to move."""
    for _ in game.possible_agents:
        if is_playing(game, game.agent_selection) or is_over(game):
            return
        game.step(None)
    raise RefusalError(
        f"{game.agent_selection} is out of the game, but step(None) leaves them to move. Let it "
        "call self._was_dead_step(action), as PettingZoo's games do."
    )


def rewards_in(game: Any) -> tuple[float, ...]:
    """Return what the latest step paid each player."""
    return tuple(float(game.rewards.get(agent, 0)) for agent in game.possible_agents)


def _without_passive_wrappers(env: Any) -> Any:
    while env is not env.unwrapped:
        kind = type(env)
        if kind.__name__ == "parallel_to_aec_wrapper":
            raise simultaneous_moves()
        is_standard = kind.__module__.startswith("pettingzoo.utils.wrappers")
        if not (is_standard and kind.__name__ in _PASSIVE and step_of(env) is kind.step):
            raise ValueError(
                f"{kind.__name__} may change the game: plan in the environment inside it."
            )
        env = env.env
    return env


def simultaneous_moves() -> ValueError:
    return ValueError(
        "This game has simultaneous moves, and planners take turns. Write it as an AECEnv that "
        "hides each move until all are made, and pass full_state=False. Or give one player a "
        "Gymnasium environment, whose step also plays the others."
    )


class _TurnLegality(Legality):
    """The actions of whoever is to move, under their mask."""

    def __init__(self, game: Any) -> None:
        self._by_agent = {name: ActionSet(game.action_space(name)) for name in game.possible_agents}
        super().__init__(self._by_agent[game.possible_agents[0]])

    def legal(self, layers: Layers, observation: Any, info: Any) -> Legal:
        actions = self._by_agent[layers[0].agent_selection]
        in_observation = isinstance(observation, dict) and "action_mask" in observation
        mask = (observation if in_observation else info).get("action_mask")
        return actions.listed if mask is None else actions.allowed_by(mask)
