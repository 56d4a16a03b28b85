"""A game whose players see only signals, as an ordinary finite game over their histories.

With b(· | h) the belief over the true states after the history h, and μ the crowd over histories,

    crowd(x) = Σ μ(h) b(x | h)        r(h, a) = Σ b(x | h) r(x, a, crowd)
    b(y | h, a, o) ∝ Σ b(x | h) p(y | x, a, crowd) signals[y, o]

Where moves depend on the crowd, beliefs depend on the earlier crowds. Those are marginals of the present μ, so the
rules at a node still read that node's crowd alone. Beliefs have the shape (true states, histories).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_names, max_cells
from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import Array, Flow, Policy, as_distributions, as_floats, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.histories import Histories
from mfg_envs.finite.tables import (
    checked_flow,
    edge_transition,
    fixed_dynamics,
    legal_actions,
    reward_table,
    state_flow,
    uniform_over_legal,
)
from mfg_envs.game import Game, as_game
from mfg_envs.grid import Grid
from mfg_envs.transition import Transition


class _Layer(NamedTuple):
    """The histories at one node."""

    #: For each, the history before it times the number of actions, plus the last action.
    pair: Array
    signal: Array
    #: The probability of that signal in each true state, in the shape of beliefs.
    likelihood: Array
    #: None if they depend on the crowd.
    beliefs: Array | None

    def updated(self, ahead: Array) -> Array:
        """Bayes' rule, from the law of the true state after each pair. An impossible history trusts its last signal."""
        joint = ahead.take(self.pair, axis=1) * self.likelihood
        if not (total := joint.sum(axis=0)).all():
            joint = np.where(total > 0, joint, self.likelihood)
            total = joint.sum(axis=0)
        return read_only(joint / total)


@kernel
def _spread(row: Array, law: Array, successors: Array, probabilities: Array, beliefs: Array, ahead: Array) -> None:
    for x in range(row.shape[0]):
        for a in range(row.shape[1]):
            for k in range(successors.shape[1]):
                y, chance = successors[row[x, a], k], probabilities[law[row[x, a]], k]
                for h in range(beliefs.shape[1]):
                    ahead[y, h, a] += chance * beliefs[x, h]


def _ahead(step: Transition, beliefs: Array) -> Array:
    """(true states, histories × actions): the law of the next true state, before its signal."""
    ahead = np.zeros((*beliefs.shape, step.row.shape[1]))
    _spread(step.row, step.law, step.successors, step.probabilities, beliefs, ahead)
    return ahead.reshape(len(ahead), -1)


def _require_convertible(game: Game) -> None:
    if isinstance(game, SignalGame):
        raise InputError("This game's players already see only signals. Give with_signals its `plain` game.")
    if game.horizon is None:
        raise InputError("with_signals needs a horizon, since the histories of a game without one never end")
    if game.scenarios.merges:
        raise InputError(
            "with_signals needs the tree of the common noise, and this game merges paths, along which beliefs differ. "
            "Let each node's summary hold the whole past."
        )
    if (legal := legal_actions(game)) is not None and (legal != legal[:, :1]).any():
        raise InputError(
            "This game's action_mask depends on the state, which it would give away. Allow the same actions in all "
            "states, and let the rules say what a useless one does."
        )
    if game.charged_tolls is not None:
        raise InputError("This game has tolls. Call with_signals first, and with_tolls on its result.")


def _require_room(game: Game, histories: int, numbers_each: int) -> None:
    if game.shape[0] * histories * numbers_each > max_cells():
        raise InputError(
            f"The histories of signals and actions up to time {game.horizon} are too many for the limit of "
            f"{max_cells():,} cells. Shorten the horizon, take fewer signals, or raise the environment variable "
            "MFG_MAX_CELLS. For a long game, write it as a Gymnasium environment and use from_gymnasium."
        )


def _layers_of(game: Game, signals: Array) -> list[_Layer]:
    """For each node, its histories but for those that no crowd makes possible."""
    graph, (n_states, n_signals) = game.scenarios, signals.shape
    legal = uniform_over_legal(game)[:, 0] > 0
    fewest_actions = int(legal.sum(axis=1).min())

    def layer(node: int, possible: Array, ahead: Array | None) -> _Layer:
        # Each history goes on with each legal action, which shows early that a game is too long.
        at_least = int(possible.sum()) * fewest_actions ** int(graph.time[-1] - graph.time[node])
        _require_room(game, at_least, max(game.n_actions, n_states))
        pair, signal = np.nonzero(possible)
        found = _Layer(pair, signal, signals.take(signal, axis=1), None)
        return found if ahead is None else found._replace(beliefs=found.updated(ahead))

    layers = {0: layer(0, game.initial[None] @ signals > 0, game.initial[:, None])}
    for edge, (node, child) in enumerate(zip(graph.parent.tolist(), graph.child.tolist(), strict=True)):
        count, beliefs = len(layers[node].pair), layers[node].beliefs
        _require_room(game, count, game.n_actions * max(n_states, n_signals))
        is_played = np.tile(legal[node], count)[:, None]
        if game.crowd_in_transitions or beliefs is None:
            layers[child] = layer(child, is_played & signals.any(axis=0), None)
        else:
            ahead = _ahead(fixed_dynamics(game).transition(edge), beliefs)
            layers[child] = layer(child, is_played & (ahead.T @ signals > 0), ahead)
    return [layers[node] for node in range(graph.n_nodes)]


class SignalGame(Game):
    """What `with_signals` makes: a game whose states are a player's histories."""

    def __init__(self, game: Game, signals: ArrayLike, signal_names: Sequence[str] | None = None) -> None:
        _require_convertible(as_game(game))
        shape = (game.n_states, *as_floats("signals", signals).shape[-1:])
        self.plain, self.signals = game, as_distributions("signals", signals, ("state", "signal"), shape, copy=True)
        names = as_names("signal_names", signal_names, shape[1]) or tuple(f"signal {o}" for o in range(shape[1]))
        self._layers = _layers_of(game, self.signals)
        # In a tree, one edge leads to each node but the root.
        self._edge_to = dict(zip(game.scenarios.child.tolist(), range(game.shape[0] - 1), strict=True))
        self.histories = self._histories(names)
        self._steps = self._steps_between_histories()

        self.monotone, self.refuses_temperature = game.monotone, game.refuses_temperature
        if game.exit_states:
            self.refuses_temperature = (
                "A player who has left may not know it, and would go on earning the entropy bonus. Leave the "
                "temperature out."
            )
        initial = np.zeros(self.histories.before.shape[1])
        initial[: self.histories.count[0]] = game.initial @ self._layers[0].likelihood
        super().__init__(
            initial,
            game.n_actions,
            game.scenarios,
            game.discount,
            crowd_in_transitions=game.crowd_in_transitions,
            grid=Grid((len(initial),), axes=("history",)),
            crowd_actions=game.crowd_actions,
            action_names=game.action_names,
            action_values=game.action_values or None,
        )

    def _histories(self, signal_names: tuple[str, ...]) -> Histories:
        game, count = self.plain, np.array([len(layer.pair) for layer in self._layers])
        spread = [[each[np.arange(count.max()) % len(each)] for each in layer[:2]] for layer in self._layers]
        pair, signal = np.array(spread, dtype=np.int32).swapaxes(0, 1)
        before, action = np.divmod(pair, game.n_actions)
        action[0] = game.n_actions
        node_before = np.zeros(len(count), dtype=np.int64)
        node_before[game.scenarios.child] = game.scenarios.parent
        actions = game.action_names or tuple(f"action {each}" for each in game.action_values or range(game.n_actions))
        tables = read_only(before), read_only(action), read_only(signal.copy())
        return Histories(read_only(count), read_only(node_before), *tables, signal_names, actions)

    def _steps_between_histories(self) -> list[Transition]:
        """For each edge, the history that each signal leads to. Only histories that go on have afterstates."""
        graph, count, n_actions = self.plain.scenarios, self.histories.count, self.plain.n_actions
        n_pairs, steps = count[graph.parent].max(initial=1) * n_actions, []
        row = np.arange(count.max() * n_actions).reshape(-1, n_actions) % n_pairs
        for child in graph.child:
            layer, successors = self._layers[child], np.zeros((n_pairs, self.signals.shape[1]), dtype=np.int64)
            successors[layer.pair, layer.signal] = np.arange(len(layer.pair))
            steps.append(Transition(row, successors, np.eye(1, successors.shape[1])))
        return steps

    def _override(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        if "initial" in overrides:
            require_seen_states(self, "Another start")
        if "discount" in overrides:
            self.plain = self.plain.with_overrides({"discount": overrides["discount"]})
        return super()._override(overrides)

    def _on_histories(self, node: int, density: Array) -> Array:
        """The crowd on a node's histories. What a guess puts on a spare state counts for the history it repeats."""
        count = self.histories.count[node]
        whole = len(density) // count * count
        mass = (np.ones(whole // count) @ density[:whole].reshape(whole // count, -1)).reshape(density[:count].shape)
        mass[: len(density) - whole] += density[whole:]
        return np.asarray(mass)

    def _filter(self, node: int, mass: Array) -> tuple[Array, Array]:
        """The beliefs at `node` and the crowd over the true states, where `mass` is the crowd on its histories."""
        layer = self._layers[node]
        if (beliefs := layer.beliefs) is None:
            before = int(self.histories.node_before[node])
            on_pairs = np.bincount(layer.pair, mass.sum(axis=1) if self.crowd_actions else mass, self._pairs_at(before))
            joint: Array = on_pairs.reshape(-1, self.n_actions)
            earlier = joint if self.crowd_actions else joint @ np.ones(self.n_actions)
            beliefs = layer.updated(self._along(before, self.scenarios.shock[self._edge_to[node]], earlier))
        return beliefs, read_only(beliefs @ mass)

    def _pairs_at(self, node: int) -> int:
        return len(self._layers[node].pair) * self.n_actions

    def _along(self, node: int, shock: object, mass: Array) -> Array:
        beliefs, crowd = self._filter(node, mass)
        return _ahead(edge_transition(self.plain, node, shock, crowd), beliefs)

    def _filtered(self, nodes: Array, flow: Flow) -> tuple[list[Array], Flow]:
        found = [self._filter(node, self._on_histories(node, row)) for node, row in zip(nodes, flow, strict=True)]
        return [beliefs for beliefs, _ in found], read_only(np.array([crowd for _, crowd in found]))

    def reward(self, nodes: Array, flow: Flow) -> Array:
        beliefs, crowds = self._filtered(nodes, flow)
        plain = reward_table(self.plain, nodes, crowds)
        table = np.zeros((len(nodes), self.n_states, plain.shape[2]))
        for row, belief, rewards in zip(table, beliefs, np.where(plain > -np.inf, plain, 0.0), strict=True):
            row[: belief.shape[1]] = belief.T @ rewards
        return table

    def transition(self, node: int, shock: Any, density: Array) -> Transition:
        graph = self.scenarios
        edge = next(edge for edge in graph.edges_from(node) if graph.shock[edge] is shock)
        chances = np.zeros(self._steps[edge].successors.shape)
        chances[self._pairs_at(node) :, 0] = 1
        chances[: self._pairs_at(node)] = self._along(node, shock, self._on_histories(node, density)).T @ self.signals
        return self._steps[edge].with_probabilities(chances)

    def action_mask(self) -> Array | None:
        legal = legal_actions(self.plain)
        return None if legal is None else legal[:, :1]

    def statistics(self, nodes: Array, flow: Flow) -> Mapping[str, ArrayLike]:
        return self.plain.statistics(nodes, self._filtered(nodes, flow)[1])

    def statistic_labels(self) -> Mapping[str, Mapping[str, ArrayLike]]:
        return self.plain.statistic_labels()

    def caveats(self, flow: Flow, policy: Policy) -> Sequence[str]:
        joint = self.true_states_and_actions(flow, policy)
        mass = joint.sum(axis=2, keepdims=True)
        played = np.divide(joint, mass, out=np.array(uniform_over_legal(self.plain)), where=mass > 0)
        return self.plain.caveats(joint if self.crowd_actions else state_flow(joint), played)

    def missing_actions(self, flow: Flow, social: bool) -> str | None:
        return self.plain.missing_actions(self._filtered(np.arange(len(flow)), flow)[1], social)

    def beliefs(self, flow: ArrayLike, node: int) -> Array:
        """Work out what a player believes about its true state after each history.

        Args:
            flow: The crowd over the histories, in the game's form, such as a result's `own_flow`.
            node: The node whose histories are meant. `histories.names(node)` spells them out.

        Returns:
            Probabilities in shape (histories at that node, true states).
        """
        node = as_integer("node", node, 0, self.shape[0] - 1)
        return np.array(self._filter(node, self._on_histories(node, checked_flow(self, flow)[node]))[0].T)

    def as_drawn(self, node: int, density: Array, history: int) -> tuple[Array, int]:
        """Put one moment in terms of the true states, for an environment's frame.

        Args:
            node: The present node.
            density: The crowd over the histories there.
            history: One player's history.

        Returns:
            The crowd in shape (true states,), and the true state that the player finds likeliest.
        """
        beliefs, crowd = self._filter(node, self._on_histories(node, density))
        return crowd.reshape(len(crowd), -1).sum(axis=1), int(beliefs[:, history % beliefs.shape[1]].argmax())

    def true_states_and_actions(self, flow: Flow, policy: Policy) -> Array:
        """Work out where a crowd truly is, and what it does there.

        Args:
            flow: The crowd over the histories, in the game's form.
            policy: What it plays, in shape (nodes, states, actions).

        Returns:
            The crowd's shares in shape (nodes, true states, actions). Each node's sum to 1.
        """
        beliefs, mass = self._filtered(np.arange(len(flow)), flow)[0], state_flow(flow)[:, :, None] * policy
        return np.array([each @ self._on_histories(node, mass[node]) for node, each in enumerate(beliefs)])


def require_seen_states(game: object, user: str) -> None:
    """Refuse what would put a crowd over histories at odds with the beliefs, which rest on one start and its limit."""
    if isinstance(game, SignalGame):
        raise InputError(
            f"{user} does not work where players see only signals, since their beliefs hold for an infinite crowd "
            "from the game's own start. Use the game's `plain` form, or give that another start before with_signals."
        )
