"""Moving particles by Metropolis-Hastings: an episode is replayed with some of its draws changed.

Chance that was drawn long ago, such as a deal of cards, would otherwise soon be the same in all the
particles. Every state that the chains visit is used, as in waste-free sequential Monte Carlo. If no
particle fits the real episode, the same moves are a search for one that does.
"""

from mcts_gym.belief.particles import MOVING_SHARE, REPAIR_SHARE, Particle, Replayer

_MOST_PROPOSALS = 20_000  # Since one that does not touch its particle costs no call.
# Moves may end once they have found no new state for this share, or in so many accepted ones.
_FRUITLESS_SHARE, _FRUITLESS_MOVES = 0.15, 24
_REPAIR_CHAINS = 4
_TEMPERATURE = 0.5  # A repair gives up one matching number at about one try in twenty.
_LOCAL_SHARE = 0.4  # Of a repair's calls, for redrawing the last step alone.


def rejuvenated(replayer: Replayer, fitting: list[Particle], persists: bool) -> list[Particle]:
    """Run a chain from each particle, and return these with the states that they visit.

    With `persists`, go on even while nothing new is found.
    """
    sites, rng = replayer.sites, replayer.rng
    known = {each.state for each in fitting}
    chains, visited = list(fitting), list(fitting)
    found_at = replayer.spent()
    fruitless = 0
    for turn in range(_MOST_PROPOSALS if sites else 0):
        at = turn % len(chains)
        chain, proposal = chains[at], sites.propose(rng)
        is_stale = fruitless >= _FRUITLESS_MOVES or replayer.spent() > found_at + _FRUITLESS_SHARE
        if (is_stale and not persists) or not replayer.affords(proposal, MOVING_SHARE):
            break
        if (moved := replayer.replay(chain, proposal)) is not chain:
            least = chain.fit.log_likelihood - rng.exponential()
            moved = moved if moved and moved.fit.log_likelihood >= least else None
            sites.learn(proposal, has_passed=moved is not None)
            if moved and moved.fit.misfit < chain.fit.misfit:
                chains, visited, at = [moved], [], 0
            if moved and moved.state not in known:
                known.add(moved.state)
                found_at, fruitless = replayer.spent(), 0
            elif moved:
                fruitless += 1
            chains[at] = moved or chain
        visited.append(chains[at])
    return visited


def repaired(replayer: Replayer, nearest: list[Particle], goal: float) -> list[Particle]:
    """Search for a particle whose misfit is at most `goal`, by way of some that fit less well."""
    sites, rng = replayer.sites, replayer.rng
    best, chains = nearest[0], nearest[:_REPAIR_CHAINS]
    first_call, local_calls = replayer.calls, 0
    last = len(replayer.steps) - 1
    for turn in range(_MOST_PROPOSALS if sites and best.fit.misfit > goal else 0):
        is_local = last > 0 and local_calls <= _LOCAL_SHARE * (replayer.calls - first_call)
        proposal = sites.propose_at_end(last, rng) if is_local else sites.propose(rng)
        if best.fit.misfit <= goal or not replayer.affords(proposal, REPAIR_SHARE):
            break
        chain = chains[at := turn % len(chains)]
        moved = replayer.replay(chain, proposal, _TEMPERATURE * rng.exponential())
        if is_local and replayer.is_local(proposal):
            local_calls += 1
        elif moved is not chain and last > 0:  # The sites of the last step are meant to change.
            sites.learn(proposal, bool(moved and moved.previous_fit <= chain.previous_fit))
        elif moved is not chain:
            sites.count_replay()
        if moved:
            chains[at], best = moved, min(best, moved, key=lambda each: each.fit.misfit)
    return nearest if best is nearest[0] else [best]
