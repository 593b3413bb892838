"""Stable-Baselines3's plain MLP policies, copied out for compiled searches."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mcts_gym.experiments.policies.policy import Policy
from mcts_gym.guidance.mlp import RELU, TANH, Layer, Mlp, Normalization, forward
from mcts_gym.guidance.network import Mlps
from mcts_gym.introspect.libraries import package_of
from mcts_gym.runtime.compiled_engine import run_compiled

if TYPE_CHECKING:
    from torch.nn import Module

# Above this a network no longer fits the processor's cache, and batches are faster.
_MAX_WEIGHTS = 300_000
_ACTIVATIONS = {"Tanh": TANH, "ReLU": RELU}
_KNOWN_CLASSES = {  # By package.
    "torch": {"Flatten", "Linear", "Sequential", *_ACTIVATIONS},
    "stable_baselines3": {
        *("ActorCriticPolicy", "DQNPolicy", "QNetwork"),
        *("FlattenExtractor", "MlpExtractor", "VecNormalize"),
    },
    "sb3_contrib": {"MaskableActorCriticPolicy"},
}
_TEST_INPUTS, _TOLERANCE = 8, 1e-4


def mlps_of(policy: Policy, actions: int) -> Mlps | None:
    """Return a copy of a policy's networks, or None if it would not do as PyTorch does."""
    network = policy.model.policy
    if not _is_plain(policy):
        return None
    if hasattr(network, "q_net"):
        modules = [[network.q_net.q_net]] * 2
    else:
        trunks = network.mlp_extractor
        modules = [[trunks.value_net, network.value_net], [trunks.policy_net, network.action_net]]
    values, scores = map(_layers, modules)
    size = math.prod(policy.observation_space.shape)
    if not all(_fits(layers, size) for layers in (values, scores)):
        return None
    last, scale = values[-1], policy.reward_scale
    values[-1] = Layer(last.weights * scale, last.biases * scale, last.activation)
    normalization = _normalization(policy, size)
    mlps = Mlps(Mlp.of(normalization, values), Mlp.of(normalization, scores))
    return mlps if _agrees(mlps, policy, actions) else None


def _is_plain(policy: Policy) -> bool:
    """Return whether it is made only of known classes, with no subclass, hook or patched method."""
    parts = [*policy.model.policy.modules(), *filter(None, [policy.normalize])]
    return type(policy) is Policy and all(
        type(part).__name__ in _KNOWN_CLASSES.get(package_of(type(part)), ())
        and not any(callable(getattr(type(part), name, None)) for name in vars(part))
        and not any(vars(part).get(hooks) for hooks in ("_forward_hooks", "_forward_pre_hooks"))
        for part in parts
    )


def _forward(mlp: Mlp, observation: np.ndarray) -> np.ndarray:
    mlp.features[:] = observation.ravel()
    return np.array(mlp.work[run_compiled(forward, mlp), : mlp.widths[-1]], np.float64)


def _layers(modules: list["Module"]) -> list[Layer]:
    """Return linear layers, each with at most one known activation, or none if there is more."""
    layers: list[Layer] = []
    for module in _flattened(modules):
        name = type(module).__name__
        if name == "Linear":
            weights = module.weight.detach().cpu().numpy().T
            biases = 0 * weights[0] if module.bias is None else module.bias.detach().cpu().numpy()
            layers.append(Layer(weights, biases))
        elif name in _ACTIVATIONS and layers and not layers[-1].activation:
            layers[-1] = layers[-1]._replace(activation=_ACTIVATIONS[name])
        else:
            return []
    return layers


def _flattened(modules: Iterable["Module"]) -> list["Module"]:
    return [
        part
        for module in modules
        for part in (_flattened(module) if type(module).__name__ == "Sequential" else [module])
    ]


def _fits(layers: list[Layer], size: int) -> bool:
    """Return whether the layers take `size` inputs, follow on from each other, and are small."""
    widths = [size, *(len(layer.biases) for layer in layers)]
    is_chain = [len(layer.weights) for layer in layers] == widths[:-1]
    return is_chain and 0 < sum(layer.weights.size for layer in layers) <= _MAX_WEIGHTS


def _normalization(policy: Policy, size: int) -> Normalization:
    statistics = policy.normalize
    if statistics is None or not statistics.norm_obs:
        return Normalization(np.zeros(size), np.ones(size), math.inf)
    mean, variance = np.array([statistics.obs_rms.mean, statistics.obs_rms.var], np.float64)
    deviation = np.sqrt(variance + statistics.epsilon)
    return Normalization(mean.ravel(), deviation.ravel(), float(statistics.clip_obs))


def _agrees(mlps: Mlps, policy: Policy, actions: int) -> bool:
    """Test the copy against PyTorch, since a later release may use its layers otherwise."""
    mean, deviation, _ = mlps.values.normalization
    drawn = np.random.default_rng(0).normal(mean, deviation, (_TEST_INPUTS, len(mean)))
    inputs = drawn.astype(np.float32).reshape(_TEST_INPUTS, *policy.observation_space.shape)
    for observation, value, scores in zip(inputs, *policy.assess_batch(inputs), strict=True):
        error = abs(_forward(mlps.values, observation).max() - value)
        if error > _TOLERANCE * (policy.reward_scale + abs(value)):
            return False
        ours = _forward(mlps.scores, observation)
        # Logits may all differ by one constant.
        if actions and not (
            len(ours) == actions and np.ptp(ours - scores) <= _TOLERANCE * (1 + np.ptp(scores))
        ):
            return False
    return True
