"""What the author of a game writes."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_flag, as_integer, as_names, as_probability, check_size
from mfg_envs.arrays import Array, Flow, Policy, as_action_values, as_distributions, as_tolls, read_only
from mfg_envs.base_game import BaseGame
from mfg_envs.errors import InputError
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

T = TypeVar("T")

# The arguments of `Game` that a subclass might set as attributes instead, with their defaults.
_SETTINGS: dict[str, Any] = {
    "discount": 1.0,
    "crowd_in_transitions": False,
    "grid": None,
    "populations": ("crowd",),
    "crowd_actions": False,
    "stationary": False,
}
# The methods that a subclass may give, with the arguments that each is called with.
_OPTIONAL_METHODS = {
    "action_mask": (),
    "statistics": ("nodes", "flow"),
    "statistic_labels": (),
    "caveats": ("flow", "policy"),
    "guess_equilibrium": (),
    "guess_optimum": (),
    "gap_and_goal": ("flow", "social"),
    "missing_actions": ("flow", "social"),
    "marginal_costs": ("flow", "policy"),
}


class Game(BaseGame):
    """A mean field game with finitely many states and actions. A subclass gives `reward` and `transition`.

    Play moves through the nodes of a `ScenarioGraph`. A node n is a time together with what is known of the common
    noise, so without common noise the nodes are just the times. At n, a player in state x who takes action a earns
    r(n, x, a, μₙ), where μₙ is the crowd's distribution there. Then a shock ξ leads to the next node, and the player
    moves to x′ with probability P(x′ | n, ξ, x, a, μₙ). Each player maximises the expected sum of γᵗ r over the times t
    from 0 to the horizon.

    A game cannot be changed once its constructor has returned. `replace` makes another.

    Args:
        initial: The crowd's distribution at time 0, in shape (states,).
        n_actions: The number of actions, which is the same in every state. `action_mask` can forbid some.
        scenarios: The graph of time and of the common noise, such as `ScenarioGraph.chain(horizon)`.
        discount: The discount factor γ. It must be below 1 if there is no horizon.
        crowd_in_transitions: Whether `transition` reads its `density`. If it does not, it is tabulated once.
        grid: Where one population's states lie, for features and pictures. None puts them on a line.
        populations: Names that split the states into consecutive blocks of equal size. Nobody may leave their block.
        crowd_actions: Whether the rules read the crowd's actions too. A flow then has shape (nodes, states, actions)
            with each node summing to 1, and `density` has shape (states, actions).
        stationary: Whether, with no horizon, the flow is the policy's long-run distribution from `initial`, and not its
            discounted occupancy. Players still discount, and start from that flow.
        action_names: A distinct name for each action, for tables and pictures.
        action_values: A distinct number for each action, such as an amount saved. The picture of a policy then shows
            its mean action, and exports give these numbers for actions that have no names.

    Attributes:
        shape: (nodes, states, actions), which is the shape of a policy.
        n_states: The number of states, over all populations.
        horizon: The last time, or None if the game has no end.
        population_mass: The share of the crowd in each population, in shape (populations,).

    Raises:
        InputError: If `initial` is no distribution, or the arguments do not fit together.
    """

    #: True if it is `monotone` strictly, so that all equilibria have one flow. A `log_aversion` above 0 implies that.
    strictly_monotone: bool | None = None
    #: c, if the crowd enters the game only through the reward −c · log μ(x). `solve_convex` needs it.
    log_aversion: float | None = None
    #: Why the game has no entropy-regularised equilibrium, with the remedy. It is None if the game has one.
    refuses_temperature: str | None = None
    #: The gap, by `gap_and_goal`, at which `solve` and `social_optimum` stop unless they are given a tolerance.
    target_gap: float | None = None
    #: The states of players who have left for good. No decision is made there, so a temperature pays no entropy.
    exit_states: tuple[int, ...] = ()
    #: The sum of the tolls from `with_tolls`, in shape (nodes, states, actions), or None.
    charged_tolls: Array | None = None

    _ALWAYS_REPLACEABLE = ("discount", "initial")

    def __init__(
        self,
        initial: ArrayLike,
        n_actions: int,
        scenarios: ScenarioGraph,
        discount: float = 1.0,
        *,
        crowd_in_transitions: bool = False,
        grid: Grid | None = None,
        populations: Sequence[str] = ("crowd",),
        crowd_actions: bool = False,
        stationary: bool = False,
        action_names: Sequence[str] | None = None,
        action_values: ArrayLike | None = None,
    ) -> None:
        settings: tuple[Any, ...] = (discount, crowd_in_transitions, grid, populations, crowd_actions, stationary)
        for (name, default), given in zip(_SETTINGS.items(), settings, strict=True):
            if np.array_equal(given, default) and not np.array_equal(getattr(self, name, default), default):
                raise InputError(
                    f"{type(self).__name__} sets {name} as an attribute, which the constructor would overwrite. "
                    f"Pass {name}= to super().__init__ instead."
                )
        self.initial: Array = as_distributions("initial", initial, ("state",), copy=True)
        self.n_actions = as_integer("n_actions", n_actions, 1)
        self.scenarios, self.discount = scenarios, discount
        self.crowd_in_transitions, self.crowd_actions, self.stationary = crowd_in_transitions, crowd_actions, stationary
        self.populations: tuple[str, ...] = _as_populations(populations)
        self.grid = grid or Grid((max(len(self.initial) // len(self.populations), 1),))
        self.action_names = as_names("action_names", getattr(self, "action_names", action_names), self.n_actions)
        self.action_values = as_action_values(getattr(self, "action_values", action_values), self.n_actions)
        self._settle()

    def _settle(self) -> None:
        """Check the attributes that the constructor takes, and work out those that follow from them."""
        if not isinstance(self.scenarios, ScenarioGraph):
            raise InputError(f"scenarios must be a ScenarioGraph, such as its chain(10); got {self.scenarios!r}")
        self.initial = as_distributions("initial", self.initial, ("state",), copy=True)
        self.n_states, self.horizon = len(self.initial), self.scenarios.horizon
        self.shape = (self.scenarios.n_nodes, self.n_states, self.n_actions)
        check_size(*self.shape)
        self.action_names = as_names("action_names", self.action_names, self.n_actions)
        self.action_values = as_action_values(self.action_values, self.n_actions)

        self.discount = as_probability("discount", self.discount)
        if self.horizon is None and self.discount == 1:
            raise InputError("With horizon=None, discount must be below 1; got 1")
        self.crowd_actions = as_flag("crowd_actions", self.crowd_actions)
        self.stationary = as_flag("stationary", self.stationary)
        if self.stationary and self.horizon is not None:
            raise InputError(
                f"A stationary crowd needs horizon=None and a discount below 1; got horizon={self.horizon}"
            )
        self.crowd_in_transitions = as_flag("crowd_in_transitions", self.crowd_in_transitions)
        if self.horizon is None and self.crowd_in_transitions and not self.stationary:
            raise InputError(
                "With horizon=None, transitions cannot depend on the crowd: give a horizon, or pass stationary=True"
            )

        self.populations = _as_populations(self.populations)
        count = len(self.populations)
        if not isinstance(self.grid, Grid):
            raise InputError(f"grid must be a Grid, or None; got {type(self.grid).__name__}")
        if self.grid.size * count != self.n_states:
            raise InputError(
                f"initial has {self.n_states} states, but {count} population(s) on a grid of "
                f"{self.grid.size} cells need {self.grid.size * count}"
            )
        self.population_mass = read_only(self.initial.reshape(count, -1).sum(axis=1))
        if not self.population_mass.all():
            raise InputError(f"initial must give every population some mass; got {self.population_mass}")
        self._computed: dict[Callable[[Any], object], object] = {}

    def _check_constructed(self) -> None:
        """Whatever a subclass has defined or assigned under one of our names takes effect, or is refused."""
        kind = type(self).__name__
        if "_computed" not in vars(self):
            raise InputError(f"{kind}.__init__ must call super().__init__(initial, ...)")
        sizes = (self.horizon, self.n_states, self.shape)
        self._settle()
        if sizes != (self.horizon, self.n_states, self.shape):
            raise InputError(
                f"{kind} changes its horizon, states or actions after super().__init__. Pass them to that call instead."
            )
        for name in ("initial", "n_states", "n_actions", "scenarios", "horizon"):
            if not np.array_equal(getattr(type(self), name, used := getattr(self, name)), used):
                raise InputError(
                    f"{kind} sets {name} in the body of its class, and its constructor overwrites that. "
                    "Give it to super().__init__ instead."
                )
        for name, parameters in _OPTIONAL_METHODS.items():
            try:
                inspect.signature(getattr(self, name)).bind(*parameters)
            except TypeError:
                raise InputError(
                    f"{kind}.{name} must be a method {name}({', '.join(('self', *parameters))}). "
                    "If it serves another purpose, rename it."
                ) from None

    @abstractmethod
    def reward(self, nodes: Array, flow: Flow) -> ArrayLike:
        """Compute the rewards at a batch of nodes.

        Args:
            nodes: Nodes of the scenario graph, in shape (batch,). `self.scenarios.time[nodes]` gives their times.
            flow: The crowd at each of them, in shape (batch, states), or with a crowd of actions (batch, states,
                actions). `flow[i]` belongs to `nodes[i]`. It must not be changed.

        Returns:
            Rewards in shape (batch, states) if the action does not matter, and otherwise with three axes that broadcast
            to (batch, states, actions). Those of legal actions must be finite.
        """

    @abstractmethod
    def transition(self, node: int, shock: Any, density: Array) -> Transition | ArrayLike:
        """Give a player's dynamics along one edge of the scenario graph.

        Args:
            node: The node that the edge leaves.
            shock: The edge's value of the common noise. It is None in a graph from `ScenarioGraph.chain`.
            density: The crowd at `node`, in shape (states,), or with a crowd of actions (states, actions). Read it only
                in a game with `crowd_in_transitions`.

        Returns:
            A `Transition`, the probabilities in shape (states, actions, next states), or a list of one SciPy sparse
            matrix (states, next states) for each action.
        """

    def action_mask(self) -> ArrayLike | None:
        """Say which actions are legal. The answer cannot depend on the crowd.

        Every state needs a legal action. The reward of a masked action is ignored, and may be −inf or NaN.

        Returns:
            Booleans that broadcast to (nodes, states, actions), True where an action is legal. None allows all.
        """
        return None

    def statistics(self, nodes: Array, flow: Flow) -> Mapping[str, ArrayLike]:
        """Compute named figures of the crowd, such as a price. Runs log, store, export and plot them.

        Args:
            nodes: Nodes of the scenario graph, in shape (batch,).
            flow: The crowd at each of them, as in `reward`.

        Returns:
            A dict from each name to its values, in shape (batch,), or for a vector (batch, entries). NaN means that a
            figure is undefined at a node. A run keeps a vector for its result only, and not for each round.
        """
        return {}

    def statistic_labels(self) -> Mapping[str, Mapping[str, ArrayLike]]:
        """Say what the entries of vector statistics are, for `mfg export` and for pictures.

        Returns:
            For a vector's name, a dict from each column's name to a label for each entry, such as
            `{"wealth": {"decile": range(1, 11)}}`. Without any, entries are numbered from 0.
        """
        return {}

    def caveats(self, flow: Flow, policy: Policy) -> Sequence[str]:
        """Warn about a result, such as one in which a grid binds. A run raises each as a `GameWarning` when it ends.

        Args:
            flow: The policy's own flow at every node, in the game's form.
            policy: The run's policy, in shape (nodes, states, actions).

        Returns:
            Sentences that name a cause and a remedy. By default there are none.
        """
        return []

    def guess_equilibrium(self) -> ArrayLike | None:
        """Offer `solve` a first policy, where the user gives none. It is checked and scored like any other.

        Returns:
            Probabilities in shape (nodes, states, actions), or None to start from the uniform policy.
        """
        return None

    def guess_optimum(self) -> ArrayLike | None:
        """Offer `social_optimum` a first policy, as `guess_equilibrium` does for `solve`.

        Returns:
            Probabilities in shape (nodes, states, actions), or None if the game has no guess.
        """
        return None

    def gap_and_goal(self, flow: Flow, social: bool) -> tuple[float, float]:
        """Measure a crowd by the game's own standard. A game with a `target_gap` gives this method.

        Args:
            flow: A policy's own flow at every node, in the game's form.
            social: Whether the question is the social optimum. The gap must then bound the welfare that is lost.

        Returns:
            The gap, and the exploitability at which a search near this crowd may stop. With `social`, that
            exploitability is in the tolled game.
        """
        raise NotImplementedError

    def missing_actions(self, flow: Flow, social: bool) -> str | None:
        """Say whether players would do better with a choice that the game leaves out. A search has then not converged.

        Args:
            flow: A policy's own flow at every node, in the game's form.
            social: Whether the question is the social optimum.

        Returns:
            The cause and the remedy, or None if nothing is missing.
        """
        return None

    def marginal_costs(self, flow: Flow, policy: Policy) -> ArrayLike:
        """Give `social_optimum` the derivatives of the rewards. A game that does not override this gets differences.

        Args:
            flow: The policy's own flow at every node, in the game's form.
            policy: What the crowd plays, in shape (nodes, states, actions).

        Returns:
            What a unit of mass at each node, state and action takes from the others' summed rewards at that node, in
            a shape as of `reward`.
        """
        raise NotImplementedError

    def with_tolls(self, tolls: ArrayLike) -> Self:
        """Make the same game in which each decision also costs a toll, and leave this one as it is.

        Tolls count in a player's reward and return, and not in a result's `welfare`. They add to any earlier ones.

        Args:
            tolls: Finite numbers in a shape as of `reward` at all nodes, such as the `tolls` of `social_optimum`.

        Returns:
            A shallow copy of the game, whose `reward` is less the tolls.

        Raises:
            InputError: If `tolls` has another shape, or is not finite.
        """
        table = as_tolls("tolls", tolls, self.shape)
        return self.with_overrides({"tolls": table if self.charged_tolls is None else self.charged_tolls + table})

    def with_initial(self, distribution: ArrayLike) -> Self:
        """Make the same game with another initial distribution, and leave this one as it is.

        Rules that read `self.initial` get the new one. What the constructor worked out from the old one is kept.

        Args:
            distribution: The crowd at time 0, in shape (states,).

        Returns:
            A shallow copy of the game that starts from `distribution`.

        Raises:
            InputError: If that is no distribution over the states, or leaves a population without mass.
        """
        return self.with_overrides({"initial": distribution})

    def _override(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        if "initial" in overrides:
            self.initial = as_distributions("initial", overrides["initial"], ("state",), (self.n_states,))
        self.discount = overrides.get("discount", self.discount)
        if "tolls" in overrides:
            if self.charged_tolls is None:
                self._assigned_reward = vars(self).get("reward")
            self.charged_tolls = as_tolls("tolls", overrides["tolls"], self.shape)
        if self.charged_tolls is not None:
            vars(self)["reward"] = self._reward_less_tolls
        self._settle()
        checked = {"initial": self.initial, "discount": self.discount, "tolls": self.charged_tolls}
        return {name: checked[name] for name in overrides}

    def _reward_less_tolls(self, nodes: Array, flow: Flow) -> Array:
        own = self._assigned_reward or partial(type(self).reward, self)
        rewards = np.asarray(own(nodes, flow), dtype=float)
        assert self.charged_tolls is not None
        return np.asarray((rewards[:, :, None] if rewards.ndim == 2 else rewards) - self.charged_tolls[nodes])

    def computed_once(self, function: Callable[[Self], T]) -> T:
        """Give `function(self)`, which is worked out at the first call and kept. Tabulated rules are kept this way.

        Args:
            function: A function of the game alone, defined at the top level of a module.

        Returns:
            Its result.
        """
        if function not in self._computed:
            self._computed[function] = function(self)
        return cast(T, self._computed[function])

    @cached_property
    def node_weight(self) -> Array:
        """How much each node counts in the return, in shape (nodes,).

        That is its probability times γᵗ, or with no horizon 1 / (1 − γ) for the one node.
        """
        if self.horizon is None:
            return read_only(np.array([1 / (1 - self.discount)]))
        return read_only(self.scenarios.probability * self.discount**self.scenarios.time)


def _as_populations(given: Sequence[str]) -> tuple[str, ...]:
    names = tuple(map(str, given))
    if isinstance(given, str) or not names or len(set(names)) < len(names):
        raise InputError(f"populations must be a list of distinct names; got {given!r}")
    return names


def as_game(game: object) -> Game:
    if not isinstance(game, Game | type) and hasattr(game, "sample_initial"):
        raise InputError(
            f"This needs a finite game, and {type(game).__name__} is continuous. For its flows and scores, use "
            "mfg_envs.sample_flow and mfg_envs.score_policy."
        )
    if not isinstance(game, Game):
        raise InputError(f"game must be a Game, such as make_game('BeachBar-v0'); got {game!r}")
    return game
