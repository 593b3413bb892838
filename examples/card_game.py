"""A trick-taking game for four, and a bot that sees no other hand. It runs for a few minutes."""

from typing import NamedTuple

from gymnasium.spaces import Discrete

from mcts_gym.experiments import compare
from mcts_gym.planners import UCT

PLAYERS, RANKS, CARDS = 4, 7, 28  # A card is suit * RANKS + rank.


class Table(NamedTuple):
    hands: tuple[frozenset[int], ...]
    leader: int = 0
    trick: tuple[int, ...] = ()
    played: frozenset[int] = frozenset()


class SmallHearts:
    """Follow suit. The highest card of that suit takes the trick, and each heart in it costs 1."""

    player_count, action_space = PLAYERS, Discrete(CARDS)

    def initial_state(self, rng):
        return Table(tuple(map(frozenset, rng.permutation(CARDS).reshape(PLAYERS, -1).tolist())))

    def player(self, table):
        return (table.leader + len(table.trick)) % PLAYERS

    def legal_actions(self, table):
        return playable(sorted(table.hands[self.player(table)]), table.trick)

    def sample(self, table, card, rng):
        hands = tuple(hand - {card} for hand in table.hands)
        trick, played, rewards = (*table.trick, card), table.played | {card}, [0] * PLAYERS
        if len(trick) < PLAYERS:
            return Table(hands, table.leader, trick, played), tuple(rewards), False
        winner = (table.leader + trick.index(winning(trick))) % PLAYERS
        rewards[winner] = -sum(map(is_heart, trick))
        return Table(hands, winner, (), played), tuple(rewards), not hands[0]

    def observe(self, table):
        """Show the player to move their hand, the cards that are gone, and the trick."""
        hand, trick = table.hands[self.player(table)], (*table.trick, -1, -1, -1)[:3]
        return [(card in hand) - (card in table.played) for card in range(CARDS)] + list(trick)

    def determinize(self, table, rng):
        """Deal the cards that the player to move has not seen afresh, among the others."""
        own = table.hands[self.player(table)]
        unseen = rng.permutation(sorted(set(range(CARDS)) - own - table.played)).tolist()
        dealt = [h if h == own else frozenset(unseen.pop() for _ in h) for h in table.hands]
        return table._replace(hands=tuple(dealt))


def is_heart(card):
    return card < RANKS


def follows(card, trick):
    return card // RANKS == trick[0] // RANKS


def playable(hand, trick):
    return [card for card in hand if trick and follows(card, trick)] or hand


def winning(trick):
    return max(playable(trick, trick))


def duck(cards, trick):
    """The usual rule: lead low, lose with the highest card that can, and throw away hearts."""
    best = winning(trick) if trick else None
    if losing := [card for card in cards if trick and (card < best or not follows(card, trick))]:
        return max(losing, key=lambda card: (is_heart(card), card % RANKS))
    return (max if len(trick) == PLAYERS - 1 else min)(cards, key=lambda card: card % RANKS)


def rule(observation):
    trick = [int(card) for card in observation[CARDS:] if card >= 0]
    return duck(playable([card for card in range(CARDS) if observation[card] == 1], trick), trick)


def duck_mostly(table, rng):
    """Guess that everyone follows the rule, but for an occasional whim."""
    cards = SmallHearts().legal_actions(table)
    return cards[rng.integers(len(cards))] if rng.random() < 0.1 else duck(cards, table.trick)


if __name__ == "__main__":
    agents = {"bot": UCT(simulations=300, rollout_policy=duck_mostly), "rule": rule}
    print(compare(SmallHearts(), agents, matches=True, episodes=60, full_state=False, jobs=-1))
