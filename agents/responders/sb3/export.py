"""Reading a trained policy of Stable-Baselines3 into this package's own format, where that holds it exactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy, MaskableMultiInputActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.qrdqn.policies import MultiInputPolicy as MultiInputQRDQNPolicy
from sb3_contrib.qrdqn.policies import QRDQNPolicy
from sb3_contrib.tqc.policies import TQCPolicy
from stable_baselines3.common.policies import ActorCriticPolicy, MultiInputActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy, MultiInputPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from mfg_agents.policies.trained import TrainedNetwork
from mfg_agents.responders.sb3.model import DuelingHead, DuelingPolicy
from mfg_envs.arrays import Array
from mfg_envs.paths.observations import is_image

_MASKABLE = (MaskableActorCriticPolicy, MaskableMultiInputActorCriticPolicy)
_ACTOR_CRITICS = (ActorCriticPolicy, MultiInputActorCriticPolicy, RecurrentActorCriticPolicy, *_MASKABLE)
_QUANTILES = (QRDQNPolicy, MultiInputQRDQNPolicy)


def _plain(tensor: torch.Tensor) -> Array:
    return np.array(tensor.numpy(force=True).T, order="C")


def _acting_modules(policy: Any) -> list[Any]:
    """The features extractor, and then each module up to the action. Empty for a subclass, which may act otherwise."""
    kind = type(policy)
    if kind in _ACTOR_CRITICS:
        return [policy.pi_features_extractor, *policy.mlp_extractor.policy_net, policy.action_net]
    if kind in (SACPolicy, TQCPolicy):
        return [policy.actor.features_extractor, *policy.actor.latent_pi, policy.actor.mu]
    if kind is TD3Policy:
        return [policy.actor.features_extractor, *policy.actor.mu[:-1]]  # The last is the tanh that squashes.
    if kind in (DQNPolicy, MultiInputPolicy, DuelingPolicy):
        return [policy.q_net.features_extractor, *policy.q_net.q_net]
    if kind in _QUANTILES:
        return [policy.quantile_net.features_extractor, *policy.quantile_net.quantile_net]
    return []


def _flattens_image(policy: Any, extractor: object, normalisers: Sequence[VecNormalize]) -> bool:
    """Whether it reads "crowd-image" as `TrainedNetwork` does."""
    if type(extractor) is not CombinedExtractor or any(each.norm_obs for each in normalisers):
        return False
    return is_image(policy.observation_space) and all(
        type(each) is nn.Flatten for each in extractor.extractors.values()
    )


def _layer(module: nn.Linear | DuelingHead) -> tuple[Array, Array]:
    if isinstance(module, DuelingHead):
        mix = module.mix.numpy(force=True)
        return _plain(module.linear.weight) @ mix, _plain(module.linear.bias) @ mix
    return _plain(module.weight), _plain(module.bias)


def exported(policy: Any, normalisers: Sequence[VecNormalize], actions: object, mixes: bool) -> TrainedNetwork | None:
    """None unless the policy is a plain MLP or LSTM, with ReLU or tanh.

    `normalisers` begin with the innermost. `actions` is the game's space. With `mixes`, an actor-critic gives
    the probabilities of its actions.
    """
    extractor, *modules = _acting_modules(policy) or [None]
    lstm, space = getattr(policy, "lstm_actor", None), policy.action_space
    activations = {type(each) for each in modules[1::2]}
    is_plain = (
        (type(extractor) is FlattenExtractor or _flattens_image(policy, extractor, normalisers))
        and all(type(each) in (nn.Linear, DuelingHead) for each in modules[::2])
        and activations in (set(), {nn.ReLU}, {nn.Tanh})
        and (lstm is None or (lstm.bias and not lstm.bidirectional and not lstm.proj_size))
    )
    if not is_plain:
        return None
    layers = [_layer(each) for each in modules[::2]]
    if type(policy) in _QUANTILES:  # An action's value is the mean of its quantiles.
        weights, bias = (each.reshape(*each.shape[:-1], -1, space.n).mean(axis=-2) for each in layers[-1])
        layers[-1] = weights, bias
    cells = [] if lstm is None else lstm.all_weights
    return TrainedNetwork(
        tuple(layers),
        is_relu=nn.ReLU in activations,
        cells=tuple((_plain(inputs), _plain(own), _plain(one + other)) for inputs, own, one, other in cells),
        normalisers=tuple(_normaliser(each) for each in normalisers if each.norm_obs),
        output_range=_bounds(space),
        action_range=_bounds(actions),
        is_squashed=policy.squash_output,
        mixes=mixes and type(policy) in _ACTOR_CRITICS,
        is_masked=type(policy) in _MASKABLE,
    )


def _bounds(space: object) -> Array | None:
    return np.array([space.low, space.high], dtype=float) if isinstance(space, spaces.Box) else None


def _normaliser(wrapper: Any) -> tuple[Array, Array, float]:
    return wrapper.obs_rms.mean.copy(), np.sqrt(wrapper.obs_rms.var + wrapper.epsilon), float(wrapper.clip_obs)
