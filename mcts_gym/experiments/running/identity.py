"""Describing settings so that equal settings, and only those, share their stored results."""

import dataclasses
import hashlib
import json
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcts_gym.experiments.running.fingerprint import fingerprint
from mcts_gym.guidance.table import Table
from mcts_gym.introspect.generators import is_generator
from mcts_gym.introspect.libraries import is_built_in


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def key_of(settings: Any) -> str:
    return digest_of(json.dumps(described(settings), sort_keys=True).encode())


def described(value: Any) -> Any:
    """As JSON: plain where that is possible, and otherwise by a digest."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if is_built_in(type(value)) and hasattr(value, "identity"):
        return described(value.identity)
    if isinstance(value, Mapping):
        return {str(name): described(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [described(part) for part in value]
    if isinstance(value, Table | np.ndarray):
        rows = value.rows if isinstance(value, Table) else value
        return {
            "shape": list(rows.shape),
            "digest": digest_of(rows.dtype.str.encode() + rows.tobytes()),
        }
    if dataclasses.is_dataclass(value) and is_built_in(type(value)):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **described(fields)}
    if is_generator(value):  # Given as a setting, it is not seeded for each episode.
        return {"generator": digest_of(pickle.dumps(value))}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return {"object": name, "digest": fingerprint(value)}
