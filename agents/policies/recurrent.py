"""A policy with a memory as plain arrays, so that a run can store it and NumPy can play it."""

from dataclasses import asdict, dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from mfg_agents.policies.network import PolicyNetwork, Scales
from mfg_envs.arrays import Array
from mfg_envs.continuous.observations import StateFeatures, make_observer
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError
from mfg_envs.paths.moments import MomentPolicy
from mfg_envs.policy import Actor

_TRIAL_ROWS, _TRIAL_STEPS = 64, 4


@dataclass(frozen=True, eq=False)
class RecurrentNetwork(Actor):
    """The actor of a `RecurrentPPO`, without noise: LSTM cells and then layers, on rows [node, *state].

    Its state is a pair of arrays in shape (cells, rows, width), as that library's is.
    """

    #: For each cell, the weights on its input and on its last output, and the bias.
    cells: tuple[tuple[Array, Array, Array], ...]
    #: The weights and the bias of each layer.
    layers: tuple[tuple[Array, Array], ...]
    is_relu: bool
    #: The outputs that stand for the two ends of a `Box` of actions.
    output_range: Array | None
    #: None if it takes the rows as they are.
    features: StateFeatures | None
    scales: Scales

    observation, has_memory = "raw", True

    @classmethod
    def copy_of(cls, model: Any, response: Actor, game: SampledGame) -> Self | None:
        """Of a model that is played as `response`. None unless it is such a network, and the copy acts as it does."""
        policy: Any = getattr(model, "policy", None)
        if not hasattr(policy, "lstm_actor") or response.observation not in ("raw", "no-crowd"):
            return None
        lstm, space, observer = policy.lstm_actor, policy.action_space, make_observer(response.observation, game)
        if (lstm.input_size,) != observer.space.shape or not lstm.bias:
            return None

        def plain(tensor: Any) -> Array:
            return np.array(tensor.detach().cpu().numpy().T, order="C")

        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        network = cls(
            tuple((plain(inputs), plain(own), plain(one + other)) for inputs, own, one, other in lstm.all_weights),
            tuple((plain(each.weight), plain(each.bias)) for each in modules if hasattr(each, "weight")),
            policy.activation_fn.__name__ == "ReLU",
            np.array([space.low, space.high], dtype=float) if hasattr(space, "low") else None,
            getattr(observer, "features", None),
            Scales.of(game),
        )
        return network if network._acts_as(response) else None

    def _acts_as(self, response: Actor) -> bool:
        """A wrapper, a normaliser or a layer of the user's own would show here."""
        rng, (low, high), scales = np.random.default_rng(0), self.scales.state_range.T, self.scales
        agreements, state, other_state = [], None, None
        for _ in range(_TRIAL_STEPS):
            nodes = rng.integers(len(scales.of_node), size=_TRIAL_ROWS)
            rows = np.column_stack([nodes, rng.uniform(low, high, (_TRIAL_ROWS, len(low)))])
            actions, state = self.act(rows, state, None)
            others, other_state = response.act(self._inputs(rows), other_state, None)
            agreements.append(np.isclose(actions, others, atol=1e-3 * np.ptp(scales.action_range, axis=0).max()))
        return bool(np.mean(agreements) > 0.99)  # Rounding may break a tie.

    @property
    def n_actions(self) -> int:
        """0 for a `Box`."""
        return self.scales.n_actions

    def _inputs(self, rows: Array) -> Array:
        if self.features is None:
            return rows.astype(np.float32)
        return self.features(rows[:, 0].astype(np.int64), rows[:, 1:])

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> Array:
        raise InputError(
            "This policy has a memory. Call result.predict(rows, state, episode_start), and keep the state."
        )

    def act(
        self, observations: Array, state: Any, episode_start: Array | None, rng: np.random.Generator | None = None
    ) -> tuple[Array, tuple[Array, Array]]:
        from scipy.special import expit

        values = self._inputs(self.scales.checked_rows(observations))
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
        for weights, bias in self.layers[:-1]:
            values = np.maximum(values @ weights + bias, 0) if self.is_relu else np.tanh(values @ weights + bias)
        values = values @ self.layers[-1][0] + self.layers[-1][1]
        if self.output_range is None:
            actions = values.argmax(axis=1)
        else:
            (least, most), (low, high) = self.output_range, self.scales.action_range
            actions = low + (high - low) * ((values - least) / (most - least)).clip(0, 1)
        return actions if observations.ndim == 2 else actions[0], (outputs, stores)

    def to_tree(self) -> dict[str, Any]:
        return asdict(self)


#: What a run can store, besides a table.
StoredNetwork: TypeAlias = PolicyNetwork | RecurrentNetwork | MomentPolicy


def network_from_tree(tree: dict[str, Any]) -> StoredNetwork:
    if "moments" in tree:
        return MomentPolicy.from_tree(tree)
    if "cells" not in tree:
        return PolicyNetwork.from_tree(tree)
    features = None if tree["features"] is None else StateFeatures(**tree["features"])
    scales = Scales(**tree["scales"])
    return RecurrentNetwork(tree["cells"], tree["layers"], tree["is_relu"], tree["output_range"], features, scales)
