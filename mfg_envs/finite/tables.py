"""A game's rules as the checked tables that every solver and environment reads.

They are the form of its flows, its legal actions, its rewards, its transitions and its statistics, in that order.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_envs._support.kernels import kernel, unrolled
from mfg_envs.arrays import Array, Flow, Policy, as_floats, as_flow, as_policy, place, read_only
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.transition import Transition, as_transition

_CELL = ("node", "state", "action")


class Dynamics(NamedTuple):
    """The transitions of all edges, stacked, and the scenario graph: the form that kernels read."""

    row: Array  # (states, actions)
    law: Array  # (afterstates,)
    successors: Array  # (tables, afterstates, outcomes)
    probabilities: Array  # (tables, laws, outcomes)
    edge_tables: Array  # (edges, 2): the edge's table in `successors` and in `probabilities`
    first_edge: Array
    child: Array
    edge_probability: Array
    edge_share: Array
    actions: tuple[int, ...]  # These two are hints from `unrolled`.
    outcomes: tuple[int, ...]

    def transition(self, edge: int) -> Transition:
        moves, law_table = self.edge_tables[edge]
        return Transition(self.row, self.successors[moves], self.probabilities[law_table], self.law)

    def of_edges(self, edges: Array) -> Self:
        """With these edges' transitions in this order, for `unmerged` to join."""
        return self._replace(edge_tables=read_only(self.edge_tables[edges]))

    def unmerged(self, first_edge: Array, probability: Array, first_child: int = 0) -> Self:
        """The same transitions on a graph in which edge e alone leads to the node `first_child` + e."""
        return self._replace(
            first_edge=read_only(first_edge),
            child=read_only(first_child + np.arange(len(probability))),
            edge_probability=read_only(probability),
            edge_share=read_only(np.ones(len(probability))),
        )


def has_crowd_actions(game: object) -> bool:
    return isinstance(game, Game) and game.crowd_actions


def is_stationary(game: object) -> bool:
    return isinstance(game, Game) and game.stationary


def flow_shape(game: Any) -> tuple[int, ...]:
    """(nodes, states), or with a crowd of actions (nodes, states, actions)."""
    return tuple(game.shape if has_crowd_actions(game) else game.shape[:2])


def checked_flow(game: object, flow: object, name: str = "flow") -> Flow:
    """A checked copy, in the form that `game` takes."""
    return as_flow(flow, flow_shape(game), name)


def state_flow(flow: Flow) -> Flow:
    """(nodes, states), from a flow of either form."""
    return flow if flow.ndim == 2 else np.asarray(flow.sum(axis=2))


def flow_under(game: object, states: Array, policy: Policy) -> Array:
    """The flow, in the game's form, of a crowd that stands on `states` and plays `policy`. One node's will do."""
    return np.asarray(states[..., None] * policy) if has_crowd_actions(game) else states


def legal_actions(game: object) -> Array | None:
    """Booleans in shape (nodes, states, actions), or (1, states, actions) if they are the same at every node.

    None if every action is legal, as in a simulator.
    """
    legal = game.computed_once(_checked_mask) if isinstance(game, Game) else None
    return None if legal is None else read_only(legal)  # Copies come back writeable.


def _checked_mask(game: Game) -> Array | None:
    return as_mask(game.action_mask(), game.shape)


def as_mask(given: object, shape: tuple[int, int, int]) -> Array | None:
    """`given`, checked and in the form of `legal_actions`."""
    if given is None:
        return None
    mask = np.asarray(given)
    if mask.dtype != bool and not (mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all()):
        raise InputError(f"action_mask must hold booleans, True where an action is legal; got {mask.dtype} values")
    try:
        full = np.broadcast_to(mask.astype(bool), shape)
    except ValueError:
        raise InputError(
            f"action_mask must broadcast to (nodes, states, actions) = {shape}; got shape {mask.shape}"
        ) from None
    legal = np.array(full if mask.ndim == 3 and len(mask) > 1 else full[:1], order="C")
    if not (has_action := legal.any(axis=2)).all():
        raise InputError(f"action_mask leaves no legal action{place(_CELL, np.argwhere(~has_action)[0])}")
    return None if legal.all() else read_only(legal)


def legal_at(legal: Array, nodes: int | Array) -> Array:
    """The part of `legal_actions` for one node, or for a batch of them."""
    return np.asarray(legal[nodes if len(legal) > 1 else np.zeros_like(nodes)])


def uniform_over_legal(game: Any) -> Policy:
    """The uniform policy, as a read-only view that takes little memory."""
    legal = legal_actions(game)
    return np.broadcast_to(1 / game.shape[2] if legal is None else legal / legal.sum(axis=2, keepdims=True), game.shape)


def played_actions(legal: Array) -> Array:
    """For each action, the one that a step takes: itself, or the first legal one if it is masked."""
    return np.where(legal, np.arange(legal.shape[-1]), legal.argmax(axis=-1)[..., None])


def as_played(policy: Policy, legal: Array | None) -> Policy:
    """A copy of `policy` with the probability of masked actions on the first legal one, as in a step."""
    if legal is None:
        return policy.copy()
    played = np.where(legal, policy, 0.0)
    is_first = np.arange(legal.shape[2]) == legal.argmax(axis=2)[:, :, None]
    played += is_first * np.where(legal, 0.0, policy).sum(axis=2, keepdims=True)
    return played


def as_legal_policy(game: Any, policy: Any, name: str = "policy") -> Policy:
    """`as_policy`, for a policy that must keep to the game's legal actions."""
    table, legal = as_policy(policy, game.shape, name), legal_actions(game)
    if legal is not None and (illegal := (table > 0) & ~legal).any():
        index = np.argwhere(illegal)[0]
        raise InputError(f"{name} gives a masked action the probability {table[tuple(index)]:.3g}{place(_CELL, index)}")
    return table


def reward_table(game: Game, nodes: Array, flow: Flow) -> Array:
    """The rewards at `nodes`, in shape (nodes, states, actions), or (nodes, states, 1) if no action matters.

    A masked action's is −inf.
    """
    given = as_floats("reward", game.reward(nodes, flow))
    table = given[:, :, None] if given.ndim == 2 else given
    full = (len(nodes), game.n_states, game.n_actions)
    if table.shape != full:
        if table.ndim != 3 or any(size not in (1, need) for size, need in zip(table.shape, full, strict=True)):
            raise InputError(
                f"reward must have shape (nodes, states) = {full[:2]}, or three axes that broadcast to "
                f"(nodes, states, actions) = {full}; got shape {given.shape}"
            )
        shape = (*full[:2], table.shape[2])
        table = table if table.shape == shape else np.broadcast_to(table, shape).copy()
    legal = legal_actions(game)
    if legal is not None:
        legal = legal_at(legal, nodes)
        table = np.where(legal, table, 0.0)
    table = read_only(table)
    steps = 1 / (1 - game.discount) if game.horizon is None else 1.0
    if not math.isfinite(steps * _total_magnitude(table.ravel())):
        raise InputError(_reward_fault(table, nodes))
    return table if legal is None else read_only(np.where(legal, table, -np.inf))


@partial(kernel, fastmath={"reassoc"})
def _total_magnitude(rewards: Array) -> float:
    total = 0.0
    for i in range(len(rewards)):
        total += abs(rewards[i])
    return total


def _reward_fault(table: Array, nodes: Array) -> str:
    index = np.unravel_index(np.abs(table).argmax(), table.shape)  # NaN counts as the largest.
    where = place(_CELL, (nodes[index[0]], *index[1:]))
    if np.isfinite(table[index]):
        return (
            f"reward is so large that its sums overflow; got {table[index]:.3g}{where}. "
            "To forbid an action, use an action_mask; as a penalty, -1e100 is enough."
        )
    hint = "For the logarithm of a density that may be 0, use mfg_envs.log_density."
    if table[index] == -np.inf:
        hint = f"To forbid an action, use an action_mask. {hint}"
    return f"reward must be finite; got {str(table[index]).replace('nan', 'NaN')}{where}. {hint}"


def edge_transition(game: Game, node: int, shock: object, density: Array) -> Transition:
    """The game's transition on one edge, checked."""
    try:
        legal = legal_actions(game)
        legal = None if legal is None else legal_at(legal, node)
        step = as_transition(game.transition(node, shock, density), legal)
        if step.row.shape != game.shape[1:]:
            raise InputError(f"it must cover (states, actions) = {game.shape[1:]}; got {step.row.shape}")
        if len(game.populations) > 1:
            _check_blocks(game, step, legal)
    except InputError as error:
        edge = f"node {node}" + ("" if shock is None else f" with shock {shock!r}")
        raise InputError(f"In the transition from {edge}: {error}") from None
    return step


def _check_blocks(game: Game, step: Transition, legal: Array | None) -> None:
    block = np.arange(game.n_states) // game.grid.size
    leaves = (block[step.successors[step.row]] != block[:, None, None]) & (step.probabilities[step.law[step.row]] > 0)
    if legal is not None:
        leaves &= legal[:, :, None]
    if leaves.any():
        raise InputError(
            f"a player leaves its population{place(('state', 'action'), np.argwhere(leaves)[0])}. Each transition must "
            "stay within one population's states."
        )


def stack(game: Game, steps: Sequence[Transition]) -> Dynamics:
    """Stack one transition for each edge. An array that several of them share is stored once."""
    scenarios = game.scenarios
    if not steps:  # A horizon of 0 has no edge, but kernels need arrays of the usual types.
        steps = [Transition(np.zeros(game.shape[1:], dtype=int), [[0]], [1.0])]
    if not (_all_equal([step.row for step in steps]) and _all_equal([step.law for step in steps])):
        distinct = {id(step): step for step in steps}
        unshared = {key: step.unshared() for key, step in distinct.items()}
        steps = [unshared[id(step)] for step in steps]
    successors, moves = _pile([step.successors for step in steps])
    probabilities, law_table = _pile([step.probabilities for step in steps])
    return Dynamics(
        read_only(steps[0].row),
        read_only(steps[0].law),
        successors,
        probabilities,
        read_only(np.column_stack([moves, law_table])),
        read_only(scenarios.first_edge),
        read_only(scenarios.child),
        read_only(scenarios.edge_probability),
        read_only(scenarios.edge_share),
        unrolled(game.n_actions, math.prod(game.shape)),
        unrolled(successors.shape[2], math.prod(game.shape)),
    )


def _all_equal(arrays: list[Array]) -> bool:
    first, *others = {id(array): array for array in arrays}.values()
    return all(np.array_equal(first, other) for other in others)


def _pile(arrays: list[Array]) -> tuple[Array, list[int]]:
    """The distinct arrays, padded with zeros to one shape, and the place of each given one among them."""
    distinct = list({id(array): array for array in arrays}.values())
    index = {id(array): i for i, array in enumerate(distinct)}
    shapes = {array.shape for array in distinct}
    if len(shapes) == 1:
        pile = np.array(distinct)
    else:
        pile = np.zeros((len(distinct), *np.max(list(shapes), axis=0)), dtype=distinct[0].dtype)
        for layer, array in zip(pile, distinct, strict=True):
            layer[: array.shape[0], : array.shape[1]] = array
    return read_only(pile), [index[id(array)] for array in arrays]


def crowd_free_transition(game: Game, node: int, shock: object, crowd: Array, other_crowd: Array) -> Transition:
    step, other = (edge_transition(game, node, shock, density) for density in (crowd, other_crowd))
    if step is not other and step.contents() != other.contents():
        raise InputError(f"transition reads the density at node {node}: pass crowd_in_transitions=True")
    return step


def fixed_dynamics(game: Game) -> Dynamics:
    """The dynamics of a game whose transitions are free of the crowd, built once."""
    return game.computed_once(_tabulated)


def _tabulated(game: Game) -> Dynamics:
    # Two opposite crowds expose a transition that reads the density without having said so.
    shape = flow_shape(game)[1:]
    ramp = np.arange(1.0, math.prod(shape) + 1) ** 4
    crowds = read_only(np.reshape([ramp, ramp[::-1]], (2, *shape)) / ramp.sum())
    seen: dict[tuple[bytes, ...], Transition] = {}
    steps: list[Transition] = []
    for node, shock in zip(game.scenarios.parent.tolist(), game.scenarios.shock, strict=True):
        step = crowd_free_transition(game, node, shock, *crowds)
        if not steps or step is not steps[-1]:
            step = seen.setdefault(step.contents(), step)
        steps.append(step)
    return stack(game, steps)


def dynamics_at(game: Game, flow: Flow) -> Dynamics:
    if not game.crowd_in_transitions:
        return fixed_dynamics(game)
    graph, firsts = game.scenarios, game.scenarios.first_with_shock.tolist()
    nodes = graph.parent.tolist()
    steps = {
        edge: edge_transition(game, nodes[edge], graph.shock[edge], flow[nodes[edge]]) for edge in dict.fromkeys(firsts)
    }
    return stack(game, [steps[edge] for edge in firsts])


def statistics_of(game: object, flow: Flow, nodes: Array | None = None) -> dict[str, Array]:
    """The game's statistics at `flow`, checked: each in shape (nodes,) or (nodes, entries), and NaN if undefined."""
    if not isinstance(game, Game):
        return {}
    given = game.statistics(np.arange(len(flow)) if nodes is None else nodes, read_only(flow))
    if not isinstance(given, Mapping):
        raise InputError(f"statistics must return a dict of a name to its values; got {type(given).__name__}")
    return {_as_name(name): _as_values(name, values, len(flow)) for name, values in given.items()}


def _as_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"A statistic's name must be one line of text; got {name!r}")
    return name


def _as_values(name: str, values: object, n_nodes: int) -> Array:
    array = as_floats(f"The statistic {name!r}", values)
    # One number for many nodes is nearly always a sum over the wrong axes.
    array = array.reshape(1) if array.ndim == 0 and n_nodes == 1 else array
    if array.shape[:1] != (n_nodes,) or array.ndim > 2 or not array.size:
        raise InputError(
            f"The statistic {name!r} must have a number for each node, shape ({n_nodes},), or a vector for each, "
            f"shape ({n_nodes}, entries); got shape {array.shape}"
        )
    if np.isinf(array).any():
        node = np.argwhere(np.isinf(array))[0, 0]
        raise InputError(f"The statistic {name!r} is infinite at node {node}. Give NaN there.")
    return read_only(np.array(array, dtype=float))


def scalars(statistics: Mapping[str, Array]) -> dict[str, Array]:
    """Those that are one number at each node. Only these are logged."""
    return {name: values for name, values in statistics.items() if values.ndim == 1}


def labels_of(game: object, statistics: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    """The game's labels for the entries of its vectors, checked."""
    given = game.statistic_labels() if isinstance(game, Game) else {}
    if not (isinstance(given, Mapping) and all(isinstance(each, Mapping) for each in given.values())):
        raise InputError("statistic_labels must return a dict from a vector's name to a dict of columns of labels")
    found: dict[str, dict[str, Array]] = {}
    for name in filter(statistics.__contains__, given):
        for column, each in given[name].items():
            labels = np.array(each)
            if labels.ndim != 1 or labels.shape != statistics[name].shape[1:] or labels.dtype.kind not in "iufU":
                raise InputError(f"statistic_labels must give {column!r} a number or a text for each entry of {name!r}")
            found.setdefault(name, {})[_as_name(column)] = labels
    return found


def mean_over_nodes(values: Array, probability: Array) -> float:
    """The mean over time and the common noise, with no discount, of the nodes at which `values` is defined."""
    if not math.isnan(total := values @ probability):
        return float(total / probability.sum())
    known = ~np.isnan(values)
    total = probability[known].sum()
    return float(values[known] @ probability[known] / total) if total > 0 else np.nan
