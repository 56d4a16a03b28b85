"""A network as it was trained, in plain arrays, so that a run can store it and NumPy can play it."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from mfg_agents.policies.network import Scales, checked_batch, softmax_choice
from mfg_envs.arrays import Array
from mfg_envs.continuous.observations import StateFeatures
from mfg_envs.errors import InputError
from mfg_envs.paths.observations import flattened
from mfg_envs.policy import Actor


@dataclass(frozen=True, eq=False)
class TrainedNetwork(Actor):
    """A multilayer perceptron, after any LSTM cells. It gives actions without noise, or their probabilities.

    With `scales` it takes a continuous game's rows [node, *state]. Without, it takes
    observations as they are, with an image flattened.
    Its memory is a pair of arrays in shape (cells, rows, width), as in Stable-Baselines3.
    """

    #: The weights and the bias of each layer.
    layers: tuple[tuple[Array, Array], ...]
    #: Whether the hidden layers end in ReLU, or else in tanh.
    is_relu: bool
    #: For each LSTM cell, the weights on its input and on its last output, and the bias.
    cells: tuple[tuple[Array, Array, Array], ...] = ()
    #: In turn, each takes a mean off the inputs, divides them by a deviation, and clips them at a limit.
    normalisers: tuple[tuple[Array, Array, float], ...] = ()
    #: The outputs that stand for the two ends of a `Box` of actions. None for `Discrete` ones.
    output_range: Array | None = None
    #: Those ends themselves, unless `scales` holds them.
    action_range: Array | None = None
    #: Whether the outputs for a `Box` pass through tanh.
    is_squashed: bool = False
    #: Whether it plays the softmax of its outputs, or else the largest.
    mixes: bool = False
    #: Whether it chooses among the legal actions only.
    is_masked: bool = False
    observation: str = "raw"
    #: What it makes of a row. None if it takes the row as it is.
    features: StateFeatures | None = None
    scales: Scales | None = None

    @property
    def has_memory(self) -> bool:  # type: ignore[override]
        return bool(self.cells)

    @property
    def n_actions(self) -> int:
        """0 for a `Box`."""
        return len(self.layers[-1][1]) if self.output_range is None else 0

    @property
    def n_inputs(self) -> int:
        return len((self.cells or self.layers)[0][0])

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> Array:
        if self.cells:
            raise InputError(
                "This policy has a memory. Call result.predict(rows, state, episode_start), and keep the state."
            )
        observations = flattened(observations)
        answer = self._answer(self._inputs(observations), rng, action_masks)
        return answer if np.ndim(observations) == 2 else np.asarray(answer[0])

    def act(
        self, observations: Array, state: Any, episode_start: Array | None, rng: np.random.Generator | None = None
    ) -> tuple[Array, tuple[Array, Array] | None]:
        if not self.cells:
            return self(observations, rng), None
        from scipy.special import expit

        values = self._inputs(observations)
        shape = len(self.cells), len(values), len(self.cells[0][1])
        if state is not None and np.shape(state) != (2, *shape):
            raise InputError(
                f"state must be what the last call returned, for as many rows; got shape {np.shape(state)}"
            )
        outputs, stores = np.zeros((2, *shape), np.float32) if state is None else np.array(state, np.float32)
        if episode_start is not None:
            fresh = np.broadcast_to(np.asarray(episode_start, dtype=bool), len(values))
            outputs[:, fresh] = stores[:, fresh] = 0
        for index, (on_input, on_output, bias) in enumerate(self.cells):
            enter, keep, new, show = np.split(values @ on_input + outputs[index] @ on_output + bias, 4, axis=1)
            stores[index] = expit(keep) * stores[index] + expit(enter) * np.tanh(new)
            values = outputs[index] = expit(show) * np.tanh(stores[index])
        actions = self._answer(values, rng, None)
        return actions if np.ndim(observations) == 2 else actions[0], (outputs, stores)

    def _inputs(self, observations: Array) -> Array:
        if self.scales is None:
            values = checked_batch(observations, self.n_inputs, self.observation)
        else:
            values = self.scales.checked_rows(observations)
        if self.features is not None:
            values = self.features(values[:, 0].astype(np.int64), values[:, 1:])
        for mean, deviation, limit in self.normalisers:
            values = ((values - mean) / deviation).clip(-limit, limit)
        return values.astype(np.float32, copy=False)

    def _answer(self, values: Array, rng: np.random.Generator | None, legal: Array | None) -> Array:
        for weights, bias in self.layers[:-1]:
            values = np.maximum(values @ weights + bias, 0) if self.is_relu else np.tanh(values @ weights + bias)
        values = (values @ self.layers[-1][0] + self.layers[-1][1]).astype(np.float64)
        if self.output_range is None:
            values = np.where(legal, values, -np.inf) if self.is_masked and legal is not None else values
            return softmax_choice(values, rng) if self.mixes else np.asarray(values.argmax(axis=1))
        least, most = self.output_range
        low, high = np.asarray(self.action_range if self.scales is None else self.scales.action_range)
        share = ((np.tanh(values) if self.is_squashed else values) - least) / (most - least)
        return np.asarray(low + (high - low) * share.clip(0, 1))

    def to_tree(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        parts = {"features": StateFeatures, "scales": Scales}
        return cls(**tree | {name: kind(**tree[name]) for name, kind in parts.items() if tree[name] is not None})
