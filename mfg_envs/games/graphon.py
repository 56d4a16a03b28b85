"""Games in which a player feels the others through a graphon."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_names, check_cells
from mfg_envs.arrays import ROUNDING, Array, Flow, as_distributions, as_floats, read_only
from mfg_envs.errors import InputError, match_name
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

Graphon: TypeAlias = Callable[[Array, Array], ArrayLike]

_GRAPHONS: dict[str, Graphon] = {
    "uniform-attachment": lambda own, other: 1 - np.maximum(own, other),
    "ranked-attachment": lambda own, other: 1 - own * other,
    "erdos-renyi": lambda own, other: 0.5,
}


class GraphonGame(Game):
    """A game on a large, dense network. A subclass gives `local_reward` and `local_transition`.

    A player has a label α from 0 to 1, which never changes, and a local state x. It feels the crowd μ through its
    neighbourhood G(x | α) = Σ W(α, β) μ(β, x), with a sum over the labels β. Since μ is the joint distribution of
    labels and local states, a label counts by its mass, and one that is empty in a sampled crowd adds nothing.

    The game's states are the pairs of a label and a local state, numbered label by label.

    Args:
        initial: Every label's distribution at time 0, in shape (local states,). All labels are equally likely.
        n_actions: The number of actions.
        scenarios: The graph of time and of the common noise, such as `ScenarioGraph.chain(horizon)`.
        graphon: W, with values from 0 to 1. It is "uniform-attachment", "ranked-attachment", "erdos-renyi", or a
            function of two arrays of labels: the player's own, and the other's.
        n_labels: The number of labels, which are evenly spaced from 0 to 1.
        state_axis: What the local state is called in pictures and tables.
        state_names: A distinct name for each local state. Without any they count from 0.
        **settings: `discount`, `crowd_in_transitions`, `crowd_actions`, `stationary`, `action_names` and
            `action_values`, as in `Game`.

    Attributes:
        labels: The labels, in shape (labels,).
        weights: W(α, β), in shape (labels, labels).

    Raises:
        InputError: If the graphon is unknown or has values outside 0 to 1, or the game is too large.
    """

    def __init__(
        self,
        initial: ArrayLike,
        n_actions: int,
        scenarios: ScenarioGraph,
        graphon: str | Graphon = "uniform-attachment",
        n_labels: int = 101,
        *,
        state_axis: str = "state",
        state_names: Sequence[str] | None = None,
        **settings: Any,
    ) -> None:
        start, count = as_distributions("initial", initial, ("state",)), as_integer("n_labels", n_labels, 2)
        check_cells("The graphon", labels=count, neighbours=count)
        self.labels = read_only(np.arange(count) / (count - 1))
        self.weights = _tabulated(graphon, self.labels)
        names = as_names("state_names", state_names, len(start)) or None
        grid = Grid((count, len(start)), axes=("label", state_axis), ticks=(self.labels, names), has_labels=True)
        super().__init__(np.tile(start / count, count), n_actions, scenarios, grid=grid, **settings)

    @abstractmethod
    def local_reward(self, nodes: Array, neighbourhood: Array) -> ArrayLike:
        """Compute every label's rewards at a batch of nodes.

        Args:
            nodes: Nodes of the scenario graph, in shape (batch,).
            neighbourhood: G at each of them, as the method `neighbourhood` gives it.

        Returns:
            Rewards with four axes that broadcast to (batch, labels, local states, actions).
        """

    @abstractmethod
    def local_transition(self, node: int, shock: Any, neighbourhood: Array) -> ArrayLike:
        """Give the moves between local states along one edge of the scenario graph.

        Args:
            node: The node that the edge leaves.
            shock: The edge's value of the common noise, or None.
            neighbourhood: G at `node`, with no axis for the batch. Read it only with `crowd_in_transitions`.

        Returns:
            Probabilities in shape (labels, local states, actions, next local states), or without the first axis if all
            labels move alike.
        """

    def neighbourhood(self, flow: Flow) -> Array:
        """Compute what each label feels of the crowd. G sums to the label's degree, which is at most 1.

        Args:
            flow: A batch of crowds, in shape (batch, states), or with a crowd of actions (batch, states, actions).

        Returns:
            G in shape (batch, labels, local states), with a last axis of actions if `flow` has one.
        """
        batch, count = len(flow), len(self.labels)
        # One product for the whole batch reads the weights only once.
        felt = flow.reshape(batch, count, -1).swapaxes(1, 2).reshape(-1, count) @ self.weights.T
        return np.asarray(felt.reshape(batch, -1, count).swapaxes(1, 2).reshape(batch, count, -1, *flow.shape[2:]))

    def reward(self, nodes: Array, flow: Flow) -> Array:
        rewards = as_floats("local_reward", self.local_reward(nodes, self.neighbourhood(flow)))
        shape = (len(nodes), *self.grid.shape, self.n_actions)
        if rewards.ndim != 4 or any(size not in (1, need) for size, need in zip(rewards.shape, shape, strict=True)):
            raise InputError(
                f"local_reward must have four axes that broadcast to (batch, labels, local states, actions) = {shape}; "
                f"got shape {rewards.shape}"
            )
        return np.broadcast_to(rewards, shape).reshape(len(nodes), self.n_states, self.n_actions)

    def transition(self, node: int, shock: Any, density: Array) -> Transition:
        moves = as_floats("local_transition", self.local_transition(node, shock, self.neighbourhood(density[None])[0]))
        count, size = self.grid.shape
        shape = (count, size, self.n_actions, size)
        if moves.shape == shape:
            return self.computed_once(_within_labels).with_probabilities(moves.reshape(-1, size))
        if moves.shape == shape[1:]:
            return _for_each_label(Transition.from_dense(moves), count)
        raise InputError(
            f"local_transition must have shape (labels, local states, actions, next local states) = {shape}, or "
            f"{shape[1:]} if all labels move alike; got shape {moves.shape}"
        )


def _tabulated(graphon: str | Graphon, labels: Array) -> Array:
    if not callable(graphon):
        graphon = _GRAPHONS[match_name("graphon", graphon, _GRAPHONS, " Or give a function of two arrays of labels.")]
    own, other = np.meshgrid(labels, labels, indexing="ij")
    try:
        weights = np.broadcast_to(np.asarray(graphon(own, other), dtype=float), own.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"graphon must take two arrays of labels and return a weight for each pair, as np.minimum does: {error}"
        ) from error
    if not (is_valid := (weights >= -ROUNDING) & (weights <= 1 + ROUNDING)).all():
        pair = tuple(np.argwhere(~is_valid)[0])
        raise InputError(f"graphon must lie from 0 to 1; got W({own[pair]:g}, {other[pair]:g}) = {weights[pair]:g}")
    return read_only(weights.clip(0, 1))


def _for_each_label(step: Transition, count: int) -> Transition:
    """`count` copies of a transition between local states, side by side. They share its probabilities."""
    label = np.arange(count)[:, None, None]
    row, successors = step.row + label * len(step.law), step.successors + label * len(step.row)
    return Transition(np.concatenate(row), np.concatenate(successors), step.probabilities, np.tile(step.law, count))


def _within_labels(game: GraphonGame) -> Transition:
    """A transition in which each state and action may lead to every local state of its label."""
    count, size = game.grid.shape
    edges = len(game.scenarios.child) if game.crowd_in_transitions else 1
    check_cells("The transition", edges=edges, states=game.n_states, actions=game.n_actions, outcomes=size)
    return _for_each_label(Transition.from_dense(np.full((size, game.n_actions, size), 1 / size)), count).unshared()
