import dis
import random

import numpy as np
import pytest
import torch

from mcts_gym.introspect import code
from mcts_gym.introspect.generators import seeded, state_of
from mcts_gym.planners import UCT


def example(self):
    import secrets

    self.calls += 1
    return np.random.default_rng().random() + self.scale * secrets.randbelow(2)


@pytest.fixture(params=["LOAD_GLOBAL", "LOAD_ATTR", "IMPORT_NAME", "CALL", "STORE_ATTR"])
def new_cpython(request, monkeypatch):
    """One in which an operation has another name."""
    get_instructions = dis.get_instructions

    def renamed(block):
        for each in get_instructions(block):
            is_renamed = each.opname.removeprefix("PRE").startswith(request.param)
            yield each._replace(opname="NEW_OPERATION") if is_renamed else each

    def forget():
        code.references_in.cache_clear()
        code._reads_a_known_case.cache_clear()

    monkeypatch.setattr(dis, "get_instructions", renamed)
    forget()
    yield
    forget()


def test_what_a_function_refers_to():
    found = code.references_in(example.__code__)
    assert found.paths == found.global_paths == [["np", "random", "default_rng"]]
    assert found.attributes == {"random", "default_rng", "scale", "randbelow"}
    assert (found.imports, found.called_bare) == ({"secrets"}, {"default_rng", "random"})


@pytest.mark.usefixtures("new_cpython")
def test_unknown_operations_lose_no_reference():
    found = code.references_in(example.__code__)
    assert ["np", "random", "default_rng"] in found.paths
    assert ["np", "random", "default_rng"] in found.global_paths
    assert found.attributes >= {"random", "default_rng", "scale", "randbelow"}
    assert "secrets" in found.imports
    assert "default_rng" in found.called_bare


@pytest.mark.usefixtures("new_cpython")
def test_unknown_operations_let_no_hidden_generator_pass_for_determinism():
    class Coin:
        def player(self, state):
            return 0

        def legal_actions(self, state):
            return [0, 1] if state == 0 else []

        def sample(self, state, action, rng):
            return 1, float(np.random.default_rng().random() < 1 - 1e-12) * action, True

    assert UCT(simulations=50).plan(Coin(), 0, seed=0).stopped_by == "simulations"


GENERATORS = {
    "generator": (np.random.default_rng, lambda rng: rng.random()),
    "bits": (np.random.PCG64, lambda bits: bits.random_raw()),
    "legacy": (np.random.RandomState, lambda rng: rng.normal()),
    "python": (random.Random, lambda rng: rng.random()),
    "torch": (torch.Generator, lambda rng: torch.rand(1, generator=rng).item()),
}


@pytest.mark.parametrize(("make", "draw"), GENERATORS.values(), ids=GENERATORS)
def test_any_generator_is_seeded_and_put_back(make, draw):
    first, second = make(), make()
    draw(first)
    before = state_of(first)
    with seeded([first, second], [7, 7]):
        assert draw(first) == draw(second)
        assert state_of(first) != before
    assert state_of(first) == before
