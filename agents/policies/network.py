"""The network that holds a policy which fits in no table. It is plain arrays, and plays with NumPy alone."""

from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from mfg_envs.arrays import Array, as_floats
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.observations import StateFeatures, one_hot
from mfg_envs.continuous.particles import Particles, Strategy
from mfg_envs.continuous.rules import Actions
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows
from mfg_envs.paths.observations import flattened
from mfg_envs.policy import Actor

#: The normal distributions in the mixture over a `Box` of actions.
COMPONENTS = 3
#: The logarithm of a component's deviation stays between these, in units of the actions' spread at the node.
LOG_DEVIATIONS = (-4.0, 1.0)
_WIDTH_ON_STATES, _WIDTH_ON_FEATURES = 64, 96
# No spread counts as less than this share of its range.
_LEAST_SPREAD = 2e-3
_FEW = 20


@dataclass(frozen=True, eq=False)
class Scales:
    """How a continuous game's states and actions are taken relative to the crowd's mean and spread at each node."""

    of_node: Array  # (nodes, features)
    state_range: Array  # (state dimension, 2)
    is_periodic: Array
    action_range: Array  # (2, action dimension)
    #: 0 for a Box.
    n_actions: int
    state_moments: Array  # (2, nodes, state dimension): the mean and the spread
    action_moments: Array  # (2, nodes, action dimension)
    #: Whether a state is a `Discrete` observation.
    is_one_hot: bool = False

    @classmethod
    def of(cls, game: SampledGame) -> Self:
        """Those of a crowd that is spread evenly."""
        actions, features = Actions.of(game.action_space), StateFeatures.of(game)
        of_node, ranges, bounds = features.of_node, features.state_range, np.array([actions.low, actions.high])

        def of_uniform(low: Array, high: Array) -> Array:
            return np.array([(low + high) / 2, (high - low) / np.sqrt(12)])[:, None].repeat(len(of_node), axis=1)

        moments = of_uniform(*ranges.T), of_uniform(*bounds)
        return cls(
            of_node, ranges, features.is_periodic, bounds, actions.count, *moments, features.encoding == "one-hot"
        )

    def centred_on(self, flow: Particles, is_pooled: bool) -> Self:
        """With `is_pooled`, every node takes the moments of all times."""
        playing = still_playing(flow.states)

        def moments(samples: Array, width: Array) -> Array:
            if is_pooled:
                pool, repeats = samples[playing], (len(samples), 1)
                mean, spread = np.tile(pool.mean(axis=0), repeats), np.tile(pool.std(axis=0), repeats)
            elif playing.all():
                mean, spread = samples.mean(axis=1), samples.std(axis=1)
            else:  # A time at which few still play takes those of all times.
                pools = [
                    each[rows] if rows.sum() >= _FEW else samples[playing]
                    for each, rows in zip(samples, playing, strict=True)
                ]
                mean, spread = np.array([[each.mean(axis=0), each.std(axis=0)] for each in pools]).swapaxes(0, 1)
            return np.array([mean, np.maximum(spread, _LEAST_SPREAD * width + 1e-12)])

        centred = replace(self, state_moments=moments(flow.states, np.diff(self.state_range)[:, 0]))
        if self.n_actions:
            return centred
        return replace(centred, action_moments=moments(flow.actions, np.diff(self.action_range.T)[:, 0]))

    def checked_rows(self, observations: Array) -> Array:
        """A batch of rows [node, *state], from that or from one row."""
        batch = checked_batch(observations, 1 + len(self.state_range), "raw")
        if not np.isin(batch[:, 0], np.arange(len(self.of_node))).all():
            raise InputError(f"Each observation must start with a node from 0 to {len(self.of_node) - 1}")
        return batch

    def inputs(self, nodes: Array, states: Array) -> Array:
        """The node's features, and each axis within its range and relative to the crowd. A circle gives cos and sin."""
        if self.is_one_hot:
            return np.concatenate([self.of_node[nodes], one_hot(states, self.state_range)], axis=1, dtype=np.float32)
        place = (states - self.state_range[:, 0]) / np.diff(self.state_range)[:, 0]
        absolute, relative = 2 * place - 1, (states - self.state_moments[0, nodes]) / self.state_moments[1, nodes] / 2
        if self.is_periodic.any():
            angle = 2 * np.pi * place[:, self.is_periodic]
            absolute[:, self.is_periodic], relative[:, self.is_periodic] = np.cos(angle), np.sin(angle)
        return np.concatenate([self.of_node[nodes], absolute, relative], axis=1, dtype=np.float32)


def form_of(network: Any) -> tuple[object, ...]:
    """It is equal for two networks that take the same observations, and give the same kind of actions."""
    if (scales := network.scales) is None:
        return network.observation, network.n_actions, network.n_inputs
    ranges = scales.of_node, scales.state_range, scales.action_range
    return network.observation, network.n_actions, scales.is_one_hot, *(each.shape for each in ranges)


def softmax_choice(logits: Array, rng: np.random.Generator | None) -> Array:
    """The probabilities of each row, or with a generator a draw from them."""
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True) if rng is None else draw_rows(cumulate(weights), rng)


def checked_batch(given: Array, size: int, observation: str) -> Array:
    """A batch of observations of `size` numbers, from that or from one."""
    rows = given if getattr(given, "dtype", None) == np.float32 else as_floats("observation", given)
    if rows.ndim not in (1, 2) or rows.shape[-1] != size:
        raise InputError(
            f"This policy takes rows{' [node, *state]' if observation == 'raw' else ''} of {size} numbers; got "
            f'shape {rows.shape}. Make the environment with observation="{observation}".'
        )
    if not np.isfinite(rows).all():
        raise InputError("observation must be finite; got NaN or an infinity")
    return np.atleast_2d(rows)


@dataclass(frozen=True, eq=False)
class PolicyNetwork(Actor):
    """Two hidden layers. Call it with a batch of observations for probabilities, and with a generator too for actions.

    With `scales` it takes a continuous game's rows [node, *state], and gives a `Box` of actions as a mixture of normal
    distributions. Without, it takes features as they are.
    """

    #: The weights and the biases of each layer, in turn.
    layers: tuple[Array, ...]
    observation: str = "raw"
    scales: Scales | None = None

    @classmethod
    def uniform(cls, observation: str, n_inputs: int, n_actions: int, rng: np.random.Generator) -> Self:
        """A network on features that makes every action equally likely."""
        layers = []
        for inputs, outputs in pairwise((n_inputs, _WIDTH_ON_FEATURES, _WIDTH_ON_FEATURES)):
            layers += [rng.standard_normal((inputs, outputs)) * np.sqrt(2 / inputs), np.zeros(outputs)]
        layers += [np.zeros((_WIDTH_ON_FEATURES, n_actions)), np.zeros(n_actions)]
        return cls(tuple(each.astype(np.float32) for each in layers), observation)

    @classmethod
    def random(cls, game: SampledGame, rng: np.random.Generator) -> Self:
        """A policy that acts at random: evenly over `Discrete` actions, or normally round the middle of a `Box`."""
        scales, width = Scales.of(game), _WIDTH_ON_STATES
        of_state = scales.inputs(np.zeros(1, int), scales.state_range[None, :, 0]).shape[1] - scales.of_node.shape[1]
        active = 1 if scales.is_one_hot else of_state
        outputs = scales.n_actions or COMPONENTS * (1 + scales.action_range.size)
        # Small and unequal, so that the components can part.
        last = np.zeros((width, outputs)) if scales.n_actions else 1e-3 * rng.standard_normal((width, outputs))
        layers = (
            rng.standard_normal((scales.of_node.shape[1] + of_state, width)) / np.sqrt(2 + active), np.zeros(width),
            rng.standard_normal((width, width)) / np.sqrt(width), np.zeros(width),
            last, np.zeros(outputs),
        )  # fmt: skip
        return cls(tuple(each.astype(np.float32) for each in layers), "raw", scales)

    @property
    def n_actions(self) -> int:
        """0 for a `Box`."""
        return len(self.layers[-1]) if self.scales is None else self.scales.n_actions

    @property
    def n_inputs(self) -> int:
        return len(self.layers[0])

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> Array:
        observations = flattened(observations)
        if self.scales is None:
            answer = softmax_choice(self._outputs(checked_batch(observations, self.n_inputs, self.observation)), rng)
        else:
            batch = self.scales.checked_rows(observations)
            answer = self._act(batch[:, 0].astype(np.int64), batch[:, 1:], rng)
        return answer if np.ndim(observations) == 2 else np.asarray(answer[0])

    @property
    def strategy(self) -> Strategy:
        return lambda node, states, rng: self._act(np.full(len(states), node), states, rng)

    def _outputs(self, inputs: Array) -> Array:
        for weights, bias in (self.layers[:2], self.layers[2:4]):
            inputs = inputs @ weights + bias
            inputs = np.maximum(inputs, 0) if self.scales is None else np.tanh(inputs)
        return np.asarray((inputs @ self.layers[4] + self.layers[5]).astype(np.float64))

    def _act(self, nodes: Array, states: Array, rng: np.random.Generator | None) -> Array:
        if (scales := self.scales) is None:
            raise InputError(
                f'This policy takes a finite game\'s observation "{self.observation}", and not real states'
            )
        outputs = self._outputs(scales.inputs(nodes, states))
        if scales.n_actions:
            return softmax_choice(outputs, rng)
        if rng is None:
            raise InputError("This policy draws its actions: give it a NumPy generator too, or call result.predict")
        # After the components' logits, each has a mean and a log-deviation for every axis of the action.
        components = outputs[:, COMPONENTS:].reshape(len(nodes), COMPONENTS, -1)
        chosen = components[np.arange(len(nodes)), softmax_choice(outputs[:, :COMPONENTS], rng)]
        mean, log_deviation = np.split(chosen, 2, axis=1)
        standard = mean + np.exp(log_deviation.clip(*LOG_DEVIATIONS)) * rng.standard_normal(mean.shape)
        actions = scales.action_moments[0, nodes] + scales.action_moments[1, nodes] * standard
        return np.asarray(actions.clip(*scales.action_range))

    def to_tree(self) -> dict[str, Any]:
        others = {"observation": self.observation} if self.scales is None else asdict(self.scales)
        return {"layers": self.layers, **others}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        if "observation" in tree:
            return cls(**tree)
        return cls(tree["layers"], "raw", Scales(**{key: value for key, value in tree.items() if key != "layers"}))
