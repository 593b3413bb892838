"""UCT against OpenSpiel's bots at equal simulations, and its exploitability in Kuhn poker.

On each deal, UCT takes every seat in turn against OpenSpiel's bot in all the others. Its lead is
its return less the mean of theirs.
"""

import argparse

import numpy as np
import pyspiel
from joblib import Parallel, delayed
from open_spiel.python import policy
from open_spiel.python.algorithms import exploitability

from mcts_gym import InformationSets
from mcts_gym.adapters import OpenSpielModel
from mcts_gym.experiments.statistics import mean_interval
from mcts_gym.planners import UCT

# Each game's simulations a move, and its deals.
GAMES = {
    "pig(players=3,winscore=30)": (200, 60),
    "quoridor(players=4,board_size=5,wall_count=0)": (200, 60),
    "leduc_poker": (300, 600),
    "oh_hell(players=3,num_suits=2,num_cards_per_suit=6,num_tricks_fixed=3)": (300, 300),
}
ISMCTS_EXPLORATION = 4.0  # Returns in the card games span more than those in the others.
KUHN_SIMULATIONS, KUHN_SEEDS = 1_000, 40


def their_bot(model, simulations, seed):
    """Return OpenSpiel's C++ bot, with its usual constant of 2 for returns from -1 to 1."""
    game, rollouts = model.game, pyspiel.RandomRolloutEvaluator(1, seed)
    if not model.hides_information:
        return pyspiel.MCTSBot(game, rollouts, 2.0, simulations, 1_000, True, seed, False)
    constant, answer = ISMCTS_EXPLORATION, pyspiel.ISMCTSFinalPolicyType.MAX_VISIT_COUNT
    return pyspiel.ISMCTSBot(seed, rollouts, constant, simulations, -1, answer, False, False)


def lead_on(name, simulations, deal):
    model, leads = OpenSpielModel(name), []
    ours = InformationSets(model) if model.hides_information else model
    for seat in range(model.player_count):
        state, chance = model.game.new_initial_state(), np.random.default_rng(deal)
        bot, seeds = their_bot(model, simulations, deal), np.random.default_rng([deal, seat])
        while not state.is_terminal():
            if state.is_chance_node():
                outcomes, probabilities = zip(*state.chance_outcomes(), strict=True)
                state.apply_action(chance.choice(outcomes, p=probabilities))
            elif state.current_player() == seat:
                state.apply_action(
                    UCT(simulations=simulations).plan(ours, state, seed=seeds).action
                )
            else:
                state.apply_action(bot.step(state))
        leads.append(state.returns()[seat] - np.delete(state.returns(), seat).mean())
    return np.mean(leads)


def kuhn_exploitability():
    """Return that of the policy which takes each action as often as UCT does over many seeds."""
    model, planner = OpenSpielModel("kuhn_poker"), UCT(simulations=KUHN_SIMULATIONS)
    table, fair = policy.TabularPolicy(model.game), InformationSets(model)
    for state, row in zip(table.states, table.action_probability_array, strict=True):
        actions = [planner.plan(fair, state, seed=seed).action for seed in range(KUHN_SEEDS)]
        row[:] = np.bincount(actions, minlength=len(row)) / KUHN_SEEDS
    return exploitability.exploitability(model.game, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", help="the starts of their names; by default, all")
    wanted = tuple(parser.parse_args().games or [""])
    if "kuhn_poker".startswith(wanted):
        print(f"Kuhn poker: exploitability {kuhn_exploitability():.3f}", flush=True)
    for name, (simulations, deals) in GAMES.items():
        if name.startswith(wanted):
            leads = Parallel(-1)(delayed(lead_on)(name, simulations, deal) for deal in range(deals))
            mean, margin = mean_interval(leads)
            print(f"{name}: lead {mean:+.2f} ± {margin:.2f} over {deals} deals", flush=True)
