"""``play --human``: a person takes one seat of a game, in the terminal."""

import dataclasses
import re
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.cli.play import can_set_render_mode
from mcts_gym.cloning.legality import legality_of
from mcts_gym.experiments.problems import games
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.running.players import Player
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.model.description import ModelDescription, describe
from mcts_gym.model.protocol import Action, State, listed_actions

_ORDINALS = ("first", "second", "third", "fourth")
_MOST_EXAMPLE_ACTIONS = 4
Choices = dict[str, Action]  # The legal actions, by name.


def play_against(problem: Problem, spec: AgentSpec, seed: int) -> None:
    """Let a person play one seat of a game, with a planner in all the others."""
    seat = problem.options.pop("seat", 0)
    problem.plays_both_sides = True
    with problem.make() as env:
        if not games.is_game(env):
            raise ValueError(
                f"--human needs a game for two or more, such as Clobber-v0, not {problem.name}."
            )
        seat = check_int("seat", seat, 0, games.player_count(env) - 1)
        has_mode = "ansi" in env.metadata.get("render_modes", ())
    if spec.planner is None or spec.policies or "opponent" in problem.options:
        raise ValueError("With --human, name your opponent as a planner: --agent uct:seconds=1.")
    mode = {"render_mode": "ansi"} if has_mode and can_set_render_mode(problem, "ansi") else {}
    with problem.make(**mode) as env:
        game = describe(env.unwrapped.model) if hasattr(env.unwrapped, "model") else None
        if game and game.has_hidden_information and spec.plans():
            spec = dataclasses.replace(spec, options={"full_state": False, **spec.options})
        opponent = Player(spec, problem, env, seed)
        observation, info = env.reset(seed=seed)
        if not isinstance(env.render(), str):
            raise ValueError(f"For --human, {problem.name}'s render() must return text.")
        order = _ORDINALS[seat] if seat < len(_ORDINALS) else f"in seat {seat}"
        print(f"You move {order}. Type ? for the legal moves, or q to stop.")
        returns = np.zeros(games.player_count(env))
        turn, is_over = list[Action](), False
        while not is_over:
            if info["player"] != seat:
                turn = [opponent.act(observation, info)]
            elif not turn:
                print(f"\n{_shown(env, game)}")
                if not (turn := _ask_for_turn(env, game, observation, info)):
                    return
            observation, _, terminated, truncated, info = env.step(turn.pop(0))
            returns, is_over = returns + games.rewards_of_step(env), terminated or truncated
        print(f"\n{env.render()}\n{_verdict(env, game, returns, seat)}")


def _shown(env: gym.Env, game: ModelDescription | None) -> object:
    """Return the position as its player may see it."""
    seen = game and game.has_hidden_information and (game.information_state or game.observe)
    return seen(env.get_wrapper_attr("state")) if seen else env.render()


def _verdict(env: gym.Env, game: ModelDescription | None, returns: np.ndarray, seat: int) -> str:
    lead = returns[seat] - np.delete(returns, seat).max()
    is_scored = game is not None and not game.pays_each_player
    if is_scored:
        lead = (games.score_of(env, returns[0]) - 0.5) * (1 - 2 * seat)
    verdict = "You win." if lead > 0 else "You lose." if lead < 0 else "A draw."
    if is_scored and not (game and game.has_hidden_information):
        return verdict
    listed = ", ".join(f"{each:g}{' (you)' * (at == seat)}" for at, each in enumerate(returns))
    return f"Returns by seat: {listed}. {verdict}"


def _ask_for_turn(
    env: gym.Env, game: ModelDescription | None, observation: object, info: dict
) -> list[Action]:
    """Read lines until one holds only legal actions, and return those. To stop, there are none."""
    state = env.get_wrapper_attr("state") if game else None
    first = _choices_in(game, state) if game else _unmasked(env, observation, info)
    example = list[str]()
    choices, later = first, state
    while choices and len(example) < _MOST_EXAMPLE_ACTIONS:
        name, action = next(iter(choices.items()))
        example.append(name)
        later, choices = _rest_of_turn(game, later, action)
    while True:
        try:
            line = input(f"Your move (such as {' '.join(example)}): ").strip()
        except EOFError:
            return []
        if line.lower() in ("q", "quit") and line not in first:
            return []
        turn = list[Action]()
        choices, later = first, state
        rest = line.strip("?")
        while rest and (found := _read_action(choices, rest)):
            action, rest = found
            turn.append(action)
            later, choices = _rest_of_turn(game, later, action)
        if turn and not rest:
            return turn
        refusal = f"{rest!r} is not legal{' after that' * bool(turn)}. " if rest else ""
        print(f"{refusal}The choices are: {', '.join(choices or first)}")


def _rest_of_turn(
    game: ModelDescription | None, state: State, action: Action
) -> tuple[State, Choices]:
    """Return the state after an action, and its choices if they are surely the same player's."""
    if game is None or game.has_hidden_information:
        return state, {}
    rng = np.random.default_rng(0)
    before = rng.bit_generator.state
    after, _, has_ended = game.model.sample(state, action, rng)
    is_sure = not has_ended and rng.bit_generator.state == before
    goes_on = is_sure and game.player_of(after) == game.player_of(state)
    return after, _choices_in(game, after) if goes_on else {}


def _choices_in(game: ModelDescription, state: State) -> Choices:
    raw, legal = getattr(state, "raw", None), listed_actions(game.model, state)
    names = list(map(getattr(raw, "action_to_string", game.action_name), legal))
    return dict(
        zip(names if len(set(names)) == len(names) else map(str, legal), legal, strict=True)
    )


def _unmasked(env: Any, observation: object, info: dict) -> Choices:
    actions = ActionSet(env.action_space)
    legal = legality_of(actions, [env], None).legal([env], observation, info)
    if legal is None:
        raise ValueError(f"--human needs actions that can be listed, not {env.action_space}.")
    return {str(action): actions.to_env(action) for action in legal}


def _read_action(choices: Choices, text: str) -> tuple[Action, str] | None:
    """Return the action that the text starts with, and the rest. Spaces are optional."""
    for fold in (str, str.lower):
        if found := [action for name, action in choices.items() if fold(name) == fold(text)]:
            return found[0], ""
    words = re.sub(r"[^a-z0-9]+", " ", text.lower()).strip()
    matches = [
        (action, words[match.end() :])
        for name, action in choices.items()
        if (squares := re.findall(r"[a-z]?\d+", name.lower()))
        and (match := re.match(" ?".join(squares) + r"(?!\d) ?", words))
    ]
    return matches[0] if len(matches) == 1 else None
