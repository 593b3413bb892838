import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcts_gym.exact.solution import MAX_COMPILED_STATES
from mcts_gym.planners.graph.base import MAX_ROWS
from mcts_gym.planners.uct.searcher import MAX_NODES
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.index import MAX_INDEXED, MISSING, HashIndex, add_all, empty_hash_index

# Keys that often share their slot, which the high bits choose, and their low bits too.
crowded_keys = st.builds(
    lambda high, middle, low: (high << 62) + (middle << 20) + low,
    st.integers(-2, 1),
    st.integers(0, 3),
    st.sampled_from([0, 1, 63, 64]),
)


def find(index, keys, key):
    return index.find(keys, key)


@given(st.lists(crowded_keys, min_size=1, unique=True), crowded_keys)
def test_an_index_finds_what_a_dict_does(held, other):
    keys, index = np.array(held), empty_hash_index(len(held))
    run_compiled(add_all, index, keys, len(held))
    nodes = {key: node for node, key in enumerate(held)}
    for key in [*held, other]:
        assert run_compiled(find, index, keys, key, variant="uncached") == nodes.get(key, MISSING)


def test_the_last_node_that_fits_is_found():
    keys, index = np.broadcast_to(np.int64(-1), MAX_INDEXED), HashIndex(np.zeros(2, np.int32))
    index.add(keys, MAX_INDEXED - 1)
    assert index.find(keys, -1) == MAX_INDEXED - 1
    with pytest.raises(ValueError, match="holds up to"):
        empty_hash_index(MAX_INDEXED + 1)


def test_every_search_at_its_largest_fits():
    assert max(MAX_NODES, MAX_ROWS["nodes"], MAX_COMPILED_STATES) < MAX_INDEXED
