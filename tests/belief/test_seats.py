import collections
import warnings
from types import SimpleNamespace

import numpy as np
import pyspiel
import pytest
from gymnasium.spaces import Discrete
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo import ParallelEnv

from mcts_gym import Agent, BeliefWarning, ForesightWarning, InformationSets, make_env
from mcts_gym.adapters import OpenSpielModel
from mcts_gym.planners import UCT, Auto
from tests.toy_games import LastToLeave, Tricks


def decision_after(deck, moves, seed, **options):
    """Play the cards at some places of a deck, and plan for whoever is then to move."""
    env = Tricks()
    agent = Agent(env, UCT(steps=1_500), seed=seed, full_state=False, **options)
    env.reset(options={"deck": deck})
    for place in moves:
        env.step(deck[place])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BeliefWarning)
        assert agent.act(env.last()[0]) in env.hands[env.agent_selection]
    return agent.decision


@pytest.mark.parametrize(
    "count", [0, 3, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 4, 5))]
)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_no_seat_is_swayed_by_what_it_has_not_seen(count, seed):
    deck, moves = np.random.default_rng(seed).permutation(8), [0, 2, 4, 1, 3][:count]
    unseen = [place for place in range(8) if place // 2 != count % 3 and place not in moves[3:]]
    other = deck.copy()
    other[unseen] = np.roll(deck[unseen], 1)
    assert decision_after(deck.tolist(), moves, seed) == decision_after(other.tolist(), moves, seed)


@pytest.mark.long
def test_a_seats_belief_is_uniform_over_what_it_has_not_seen():
    env = Tricks()
    agent = Agent(env, UCT(steps=40_000), seed=0, full_state=False)
    env.reset(options={"deck": list(range(8))})
    for card in (0, 2, 4, 1):
        env.step(card)
    belief = agent.belief
    assert not belief.is_lost
    assert {(*each.trick, *each.hands["b"], each.hidden[1]) for each in belief} == {(1, 3, 2)}
    for cards in ([e.hidden[0] for e in belief], [e.hands["c"][0] for e in belief]):
        counts = collections.Counter(cards)
        assert sorted(counts) == [0, 4, 5, 6, 7]
        assert max(counts.values()) < 0.35 * len(cards)


def test_a_lost_belief_still_gives_a_legal_move():
    env = Tricks()
    env.reset(seed=0)
    for _ in range(4):
        env.step(env.hands[env.agent_selection][0])
    agent = Agent(env, UCT(steps=500), seed=0, full_state=False)
    with pytest.warns(BeliefWarning, match="before the game's first move"):
        assert agent.act() == env.hands["b"][0]


def redeal(env, rng):
    seat = env.agents.index(env.agent_selection)
    own = env.hands[env.agent_selection] + env.hidden[seat : seat + 1]
    unseen = rng.permutation(sorted(set(range(8)) - {*own, *env.trick})).tolist()
    env.hidden = [card if card in own else unseen.pop() for card in env.hidden]
    for agent in env.agents:
        if agent != env.agent_selection:
            env.hands[agent] = sorted(unseen.pop() for _ in env.hands[agent])


def test_a_resampler_takes_the_place_of_the_belief():
    decks = [0, 1, 7, 3, 4, 5, 6, 2], [6, 5, 7, 3, 0, 1, 2, 4]
    first, second = (decision_after(deck, [0], 0, resample=redeal) for deck in decks)
    assert first == second
    assert (first.action, first.value) == (3, pytest.approx(1.3))


def test_a_redeal_leaves_other_players_the_cards_that_they_are_about_to_play():
    env = Tricks()
    env.reset(options={"deck": [7, 3, 0, 1, 2, 4]})
    assert Agent(env, UCT(steps=500), seed=0, resample=redeal).act() == 3


def test_a_game_for_two_that_is_not_zero_sum_is_searched_by_max_n():
    env = Tricks(players=2)
    with pytest.warns(ForesightWarning, match="full_state=False"):
        agent = Agent(env, Auto(steps=500), seed=0)
    env.reset(options={"deck": [1, 2, 6, 4]})
    env.step(1)
    assert (agent.act(), agent.decision.value) == (6, pytest.approx(1.6))


@pytest.mark.parametrize("full_state", [True, False])
def test_players_may_drop_out(full_state):
    env = LastToLeave()
    agent = Agent(env, UCT(steps=3_000), seed=0, full_state=full_state)
    env.reset()
    env.step(1)
    with pytest.raises(ValueError, match=r"step\(None\)"):
        agent.act()
    env.step(None)
    assert (agent.act(), agent.decision.value) == (0, pytest.approx(2.5, abs=0.4))


def test_simultaneous_moves_are_refused():
    class Together(ParallelEnv):
        possible_agents = ("a", "b")

    with pytest.raises(ValueError, match=r"simultaneous.*AECEnv"):
        Agent(Together())
    with pytest.raises(ValueError, match=r"simultaneous.*convert_to_turn_based"):
        OpenSpielModel("goofspiel")


def test_a_model_with_no_resampler_has_a_belief():
    model = OpenSpielModel("liars_dice")
    env = make_env(model, opponent=None)
    agent = Agent(env, UCT(steps=8_000), seed=0, full_state=False)
    env.reset(seed=0)
    env.step(0)
    rolls = {each.state.history[:2] for each in agent.belief}
    assert rolls == {(other, env.unwrapped.state.history[1]) for other in range(6)}
    assert agent.act() in model.legal_actions(env.unwrapped.state)


def test_open_spiels_resampler_is_used_unless_it_leaks():
    assert OpenSpielModel("oh_hell").determinize
    assert OpenSpielModel("gin_rummy").determinize is None


@pytest.mark.parametrize(("card", "best"), [(0, 0), (2, 1)])
def test_kuhn_poker_folds_the_jack_and_calls_with_the_king(card, best):
    state = pyspiel.load_game("kuhn_poker").new_initial_state()
    for action in (1, card, 1):
        state.apply_action(action)
    model = InformationSets(OpenSpielModel(state.get_game()))
    assert UCT(simulations=100).plan(model, state, seed=0).action == best


def test_a_game_with_no_observation_tensor_or_no_resampler_is_played_quietly(capfd):
    for name in ("hearts", "liars_dice"):
        env = make_env(OpenSpielModel(name))
        agent = Agent(env, UCT(simulations=5), seed=0, full_state=False)
        observation, info = env.reset(seed=0)
        assert info["action_mask"][agent.act(observation)]
    assert capfd.readouterr().err == ""


class Folding:
    """Three players have a card each, and in turn fold or stay. The best card left takes 1."""

    player_count, action_space = 3, Discrete(2)

    def initial_state(self, rng):
        return tuple(rng.permutation(4)[:3].tolist()), ()

    def player(self, state):
        return len(state[1]) % 3

    def legal_actions(self, state):
        return 0, 1

    def observe(self, state):
        return self.observe_as(state, self.player(state))

    def observe_as(self, state, player):
        return state[0][player], sum(state[1]), len(state[1])

    def sample(self, state, stays, rng):
        cards, moves = state[0], (*state[1], stays)
        has_ended = len(moves) == 3 or moves == (0, 0)
        winner = max(range(3), key=lambda each: ((*moves, 1, 1)[each], cards[each]))
        return (cards, moves), tuple(float(has_ended and p == winner) for p in range(3)), has_ended


def test_a_belief_can_simulate_an_opponent_that_plans():
    env = make_env(Folding(), opponent=UCT(simulations=5))
    agent = Agent(env, UCT(steps=100), seed=0, full_state=False)
    env.reset(seed=0)
    assert agent.act() == 1


def test_a_game_that_shows_each_player_something_else_hides_information():
    with pytest.warns(ForesightWarning, match="hidden information"):
        Agent(make_env(Folding()))


def test_a_resampler_that_redraws_nothing_is_not_called_fair():
    game = Folding()
    game.determinize = lambda state, rng: state
    with pytest.warns(ForesightWarning, match="as it was"):
        assert Agent(make_env(game), full_state=False).sees_full_state
    game.determinize = lambda state, rng: None
    with pytest.raises(TypeError, match="must return a state"):
        UCT().plan(InformationSets(game), ((0, 1, 2), ()))


def test_a_game_that_ends_before_the_callers_turn_is_dealt_again():
    env = make_env(Folding(), seat=2)
    assert all(env.reset(seed=seed)[1]["player"] == 2 for seed in range(20))
    with pytest.raises(ValueError, match="before seat 2"):
        make_env(Folding(), seat=2, opponent=AlwaysFolds()).reset(seed=0)


class AlwaysFolds:
    def plan(self, model, state, *, seed=None):
        return SimpleNamespace(action=0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [({"player_count": 2}, "player_count above 2"), ({"player": lambda _: "north"}, "from 0 to 2")],
)
def test_an_environment_names_the_mistake_in_a_games_players(mistake, message):
    vars(game := Folding()).update(mistake, observe=lambda state: 0)
    with pytest.raises((TypeError, ValueError), match=message):
        make_env(game, seat=1).reset(seed=0)
