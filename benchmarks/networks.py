"""What a network costs a search on Clobber. Needs the sb3 extra, and takes about eight minutes."""

import dataclasses
import functools

import gymnasium as gym
import numpy as np
import torch
from matches import match
from sb3_contrib import MaskablePPO
from timing import rates, report
from torch import nn

from mcts_gym.experiments import guided
from mcts_gym.model.description import describe
from mcts_gym.planners import UCT

SIDE, SIMULATIONS = 6, 400  # For the convolutional network.


class ConvNet(nn.Module):
    def __init__(self, channels=32):
        super().__init__()
        layers = [nn.Conv2d(given, channels, 3, padding=1) for given in (2, channels, channels)]
        self.body = nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))
        self.value, self.logits = nn.Linear(channels, 1), nn.Conv2d(channels, 4, 1)

    def forward(self, seen):
        stones, is_second = seen[:, :-1].view(-1, 2, SIDE, SIDE), seen[:, -1, None, None, None] > 0
        found = self.body(torch.where(is_second, stones.flip(1), stones))
        logits = self.logits(found).permute(0, 2, 3, 1).flatten(1)
        return self.value(found.mean((2, 3))).tanh().flatten(), logits

    @torch.no_grad()
    def advise(self, observations):
        values, logits = self(torch.as_tensor(observations))
        return values, logits.softmax(1)


def taught_by_uct(env, games=600, updates=1_200):
    """So that it has some strength for batches to lose."""
    model, rng, examples = env.model, np.random.default_rng(0), []
    for _ in range(games):
        state, ended = model.initial_state(), False
        while not ended:
            found, visits = (
                UCT(simulations=3_000).plan(model, state, seed=rng),
                np.zeros(4 * SIDE**2),
            )
            visits[list(found.visits)] = list(found.visits.values())
            value = found.value * (1 - 2 * model.player(state))
            examples.append((env.observe(state), value, visits / visits.sum()))
            action = (
                found.action if rng.random() < 0.7 else describe(model).random_action(state, rng)
            )
            state, _, ended = model.sample(state, action, rng)
    seen, values, shares = (torch.tensor(np.float32(part)) for part in zip(*examples, strict=True))
    network = ConvNet()
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for rows in rng.integers(len(seen), size=(updates, 128)):
        guesses, logits = network(seen[rows])
        loss = nn.functional.mse_loss(guesses, values[rows])
        optimizer.zero_grad()
        (loss + nn.functional.cross_entropy(logits, shares[rows])).backward()
        optimizer.step()
    return network


def from_start(planner, model):
    return lambda seed: planner.plan(model, model.initial_state(), seed=seed).simulations


def mlp():
    env = gym.make("mcts_gym/Clobber-v0")
    model, policy = env.unwrapped.model, MaskablePPO("MlpPolicy", env, seed=0)
    for simulations, roles in ((20_000, None), (2_000, None), (2_000, "rollout_policy")):
        plain = UCT(simulations=simulations)
        planners = {"plain": plain, "guided": guided(plain, policy, env, roles=roles)}
        found = rates({name: from_start(each, model) for name, each in planners.items()}, 15)
        title = f"{simulations:,} simulations, none against an MLP as {roles or 'value, prior'}"
        report(title, *found.values(), "simulations")


def convolutions():
    env = gym.make("mcts_gym/Clobber-v0", rows=SIDE, columns=SIDE)
    model, plain = env.unwrapped.model, UCT(simulations=SIMULATIONS)
    advised = functools.partial(guided, plain, taught_by_uct(env.unwrapped).advise, env)
    batched, single = advised(), advised(batch_size=1)
    for simulations in (SIMULATIONS, 2_000):
        planners = [
            dataclasses.replace(each, simulations=simulations) for each in (batched, single)
        ]
        found = rates({at: from_start(each, model) for at, each in enumerate(planners)})
        report(f"{simulations:,} simulations, batches against none", *found.values(), "simulations")
    match("Batches against plain UCT", model, batched, plain, games=100, opening=2)
    match("Batches against none", model, batched, single, games=100, opening=2)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    mlp()
    convolutions()
