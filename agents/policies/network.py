"""The network that holds a continuous game's average policy. It is plain arrays, and plays with NumPy alone.

It reads the node and the state, and gives a mixture of normal distributions over a `Box` of actions, or the
probabilities of `Discrete` ones. States and actions are taken relative to the crowd's mean and spread at the node.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from mfg_envs.arrays import Array, as_floats
from mfg_envs.continuous.particles import Particles
from mfg_envs.continuous.rules import Actions, feature_range
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.encodings import node_features
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows

COMPONENTS, WIDTH = 3, 64
#: The logarithm of a component's deviation stays between these, in units of the actions' spread at the node.
LOG_DEVIATIONS = (-4.0, 1.0)
# No spread counts as less than this share of its range.
_LEAST_SPREAD = 2e-3


@dataclass(frozen=True, eq=False)
class PolicyNetwork:
    """Call it with rows [node, *state] and a generator, to draw actions in the game's units."""

    #: The weights and the biases of each layer, in turn.
    layers: tuple[Array, ...]
    of_node: Array  # (nodes, features)
    state_range: Array  # (state dimension, 2)
    is_periodic: Array
    action_range: Array  # (2, action dimension)
    #: 0 for a Box.
    n_actions: int
    state_moments: Array  # (2, nodes, state dimension): the mean and the spread
    action_moments: Array  # (2, nodes, action dimension)

    @classmethod
    def random(cls, game: ContinuousGame, rng: np.random.Generator) -> Self:
        """A policy that acts at random: evenly over `Discrete` actions, or normally round the middle of a `Box`."""
        actions, ranges, of_node = Actions.of(game.action_space), feature_range(game), node_features(game.scenarios)
        is_periodic = np.isin(np.arange(len(ranges)), game.periodic)
        inputs = of_node.shape[1] + 2 * len(ranges)
        outputs = actions.count or COMPONENTS * (1 + 2 * len(actions.low))
        # Small and unequal, so that the components can part.
        last = 1e-3 * rng.standard_normal((WIDTH, outputs)) if not actions.count else np.zeros((WIDTH, outputs))
        layers = (
            rng.standard_normal((inputs, WIDTH)) / np.sqrt(2 + 2 * len(ranges)), np.zeros(WIDTH),
            rng.standard_normal((WIDTH, WIDTH)) / np.sqrt(WIDTH), np.zeros(WIDTH),
            last, np.zeros(outputs),
        )  # fmt: skip

        def of_uniform(low: Array, high: Array) -> Array:
            return np.array([(low + high) / 2, (high - low) / np.sqrt(12)])[:, None].repeat(len(of_node), axis=1)

        bounds = np.array([actions.low, actions.high])
        weights = tuple(each.astype(np.float32) for each in layers)
        return cls(
            weights, of_node, ranges, is_periodic, bounds, actions.count, of_uniform(*ranges.T), of_uniform(*bounds)
        )

    def centred_on(self, flow: Particles) -> Self:
        """The same weights, with the moments of `flow`."""

        def moments(samples: Array, width: Array) -> Array:
            return np.array([samples.mean(axis=1), np.maximum(samples.std(axis=1), _LEAST_SPREAD * width + 1e-12)])

        of_states = moments(flow.states, np.diff(self.state_range)[:, 0])
        if self.n_actions:
            return replace(self, state_moments=of_states)
        return replace(
            self, state_moments=of_states, action_moments=moments(flow.actions, np.diff(self.action_range.T)[:, 0])
        )

    def inputs(self, nodes: Array, states: Array) -> Array:
        """The node's features, and each axis within its range and relative to the crowd. A circle gives cos and sin."""
        place = (states - self.state_range[:, 0]) / np.diff(self.state_range)[:, 0]
        absolute, relative = 2 * place - 1, (states - self.state_moments[0, nodes]) / self.state_moments[1, nodes] / 2
        if self.is_periodic.any():
            angle = 2 * np.pi * place[:, self.is_periodic]
            absolute[:, self.is_periodic], relative[:, self.is_periodic] = np.cos(angle), np.sin(angle)
        return np.concatenate([self.of_node[nodes], absolute, relative], axis=1, dtype=np.float32)

    def act(self, nodes: Array, states: Array, rng: np.random.Generator) -> Array:
        first, first_bias, second, second_bias, last, last_bias = self.layers
        hidden = np.tanh(self.inputs(nodes, states) @ first + first_bias)
        outputs = (np.tanh(hidden @ second + second_bias) @ last + last_bias).astype(np.float64)
        logits = outputs[:, : self.n_actions or COMPONENTS]
        chosen = draw_rows(cumulate(np.exp(logits - logits.max(axis=1, keepdims=True))), rng)
        if self.n_actions:
            return chosen
        # After the components' logits, each has a mean and a log-deviation for every axis of the action.
        components = outputs[:, COMPONENTS:].reshape(len(nodes), COMPONENTS, -1)
        mean, log_deviation = np.split(components[np.arange(len(nodes)), chosen], 2, axis=1)
        standard = mean + np.exp(log_deviation.clip(*LOG_DEVIATIONS)) * rng.standard_normal(mean.shape)
        actions = self.action_moments[0, nodes] + self.action_moments[1, nodes] * standard
        return np.asarray(actions.clip(*self.action_range))

    def strategy(self, node: int, states: Array, rng: np.random.Generator) -> Array:
        return self.act(np.full(len(states), node), states, rng)

    def __call__(self, observation: Any, rng: np.random.Generator) -> Array:
        rows, (n_nodes, dimension) = as_floats("observation", observation), self.state_moments.shape[1:]
        if rows.ndim not in (1, 2) or rows.shape[-1] != 1 + dimension:
            raise InputError(
                f"This policy takes rows [node, *state] of {1 + dimension} numbers; got shape {rows.shape}. Make the "
                'environment with observation="raw".'
            )
        batch = np.atleast_2d(rows)
        if not (np.isfinite(batch).all() and np.isin(batch[:, 0], np.arange(n_nodes)).all()):
            raise InputError(f"Each observation must be finite, and start with a node from 0 to {n_nodes - 1}")
        actions = self.act(batch[:, 0].astype(np.int64), batch[:, 1:], rng)
        return actions if rows.ndim == 2 else np.asarray(actions[0])

    def to_tree(self) -> dict[str, Any]:
        return asdict(self)
