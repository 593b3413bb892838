"""Small games for several players, with what is needed to check a search of them."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Dict, Discrete, MultiBinary
from pettingzoo import AECEnv


class TreeRules(NamedTuple):
    """A tree in which each node has its own player, and pays everyone on arrival."""

    movers: np.ndarray
    rewards: np.ndarray
    branching: int

    def player(self, node):
        return self.movers[node]

    def action_count(self, node):
        return self.branching if node * self.branching + 1 < len(self.movers) else 0

    def step(self, node, action, rng):
        child = node * self.branching + 1 + action
        return child, self.rewards[child], self.action_count(child) == 0


def random_tree(seed, players=3, branching=3, depth=4):
    rng, nodes = np.random.default_rng(seed), (branching ** (depth + 1) - 1) // (branching - 1)
    return TreeRules(rng.integers(players, size=nodes), rng.random((nodes, players)), branching)


def max_n_values(rules, node=0, discount=1.0):
    """Return, for each action, every player's return under max^n play."""
    values = []
    for action in range(rules.action_count(node)):
        child, rewards, has_ended = rules.step(node, action, None)
        later = [np.zeros_like(rewards)] if has_ended else max_n_values(rules, child, discount)
        values.append(rewards + discount * max(later, key=lambda each: each[rules.player(child)]))
    return values


class TreeModel:
    """`TreeRules` as a plain Python model."""

    zero_sum = False

    def __init__(self, rules):
        self.tree, self.player_count = rules, rules.rewards.shape[1]
        self.action_space = Discrete(rules.branching)

    def initial_state(self):
        return 0

    def player(self, node):
        return self.tree.player(node)

    def legal_actions(self, node):
        return range(self.tree.action_count(node))

    def sample(self, node, action, rng):
        child, rewards, has_ended = self.tree.step(node, action, rng)
        return child, tuple(rewards), has_ended


class Guess(NamedTuple):
    """Player 0 plays safe, or hides a coin and loses if player 1 names it. Player 2 looks on.

    A state is (turn, coin, card). Naming player 1's own card pays a little too.
    """

    def player(self, state):
        return state[0]

    def action_count(self, state):
        return (3, 2, 0)[state[0]]

    def step(self, state, action, rng):
        turn, coin, card = state
        if turn == 0:
            return (1, action, card), (-0.6 * (action == 2), 0.0, 0.0), action == 2
        return (2, coin, card), (-1.0 * (action == coin), 1.0 * (action == card), 0.0), True

    def observe(self, state):
        return state[0], state[2] if state[0] == 1 else 0

    def determinize(self, state, rng):
        if state[0] == 0:
            return 0, state[1], rng.integers(2)
        return state[0], rng.integers(2), state[2]


class Tricks(AECEnv):
    """Each player has two cards of eight, and puts one face down before a trick with the other.

    The highest card takes the trick. Then each player is paid a tenth of their face-down card.
    """

    metadata = {"name": "tricks", "render_modes": ["ansi"]}  # noqa: RUF012
    CARDS = 8

    def __init__(self, players=3):
        self.possible_agents, self.render_mode = list("abcd"[:players]), "ansi"

    def action_space(self, agent):
        return Discrete(self.CARDS)

    def observation_space(self, agent):
        return Dict(observation=MultiBinary((2, self.CARDS)), action_mask=MultiBinary(self.CARDS))

    def observe(self, agent):
        hand, trick, mask = (np.zeros(self.CARDS, np.int8) for _ in range(3))
        hand[self.hands[agent]] = trick[self.trick] = 1
        mask[self.hands[self.agent_selection]] = 1  # As careless games do, whoever is asking.
        return {"observation": np.array([hand, trick]), "action_mask": mask}

    def reset(self, seed=None, options=None):
        deck = (options or {}).get("deck") or np.random.default_rng(seed).permutation(self.CARDS)
        self.agents, self.trick, self.hidden = list(self.possible_agents), [], []
        self.hands = {a: sorted(map(int, deck[2 * at :][:2])) for at, a in enumerate(self.agents)}
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos, self.agent_selection = {agent: {} for agent in self.agents}, "a"

    def step(self, card):
        if self.terminations[self.agent_selection]:
            self._was_dead_step(card)
            return
        count = len(self.agents)
        self.hands[self.agent_selection].remove(card)
        (self.hidden if len(self.hidden) < count else self.trick).append(int(card))
        self.agent_selection = self.agents[len(self.hidden + self.trick) % count]
        if len(self.trick) == count:
            for agent, hidden, shown in zip(self.agents, self.hidden, self.trick, strict=True):
                self.rewards[agent] = hidden / 10 + (shown == max(self.trick))
            self.terminations = dict.fromkeys(self.agents, True)
            self._accumulate_rewards()

    def render(self):
        return f"Hand {self.hands.get(self.agent_selection)}, trick {self.trick}"

    def close(self):
        pass


class LastToLeave(AECEnv):
    """In turn each player stays, or leaves for good with 1. After two rounds those left share 5."""

    metadata = {"name": "last_to_leave"}  # noqa: RUF012
    possible_agents = ("a", "b", "c")

    def action_space(self, agent):
        return Discrete(2)

    def observation_space(self, agent):
        return Discrete(7)

    def observe(self, agent):
        return self.turn

    def reset(self, seed=None, options=None):
        self.agents, self.turn, self.agent_selection = list(self.possible_agents), 0, "a"
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos = {agent: {} for agent in self.agents}

    def step(self, leaves):
        if self.terminations[mover := self.agent_selection]:
            self._was_dead_step(leaves)
            return
        self._clear_rewards()
        self.rewards[mover], self.terminations[mover] = int(leaves), bool(leaves)
        staying = [agent for agent in self.agents if not self.terminations[agent]]
        later = [t for t in range(self.turn + 1, 6) if self.possible_agents[t % 3] in staying]
        if later:
            self.turn, self.agent_selection = later[0], self.possible_agents[later[0] % 3]
        for agent in () if later else staying:
            self.rewards[agent], self.terminations[agent] = 5 / len(staying), True
        self._accumulate_rewards()
        self._deads_step_first()

    def close(self):
        pass
