"""What the author of a game writes."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs import assignments
from mfg_envs._support.arguments import RemembersCall, bound_arguments, parameters_of
from mfg_envs._support.checks import as_flag, as_integer, as_names, check_size
from mfg_envs.arrays import Array, Flow, Policy, as_action_values, as_distributions, as_tolls, read_only
from mfg_envs.errors import InputError
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

#: The attribute in which a game keeps its tabulated transitions.
FIXED_DYNAMICS = "_fixed_dynamics"
#: Likewise for its checked action mask.
LEGAL_ACTIONS = "_checked_action_mask"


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
    "marginal_costs": ("flow", "policy"),
}


def _noting_completion(constructor: Callable[..., None]) -> Callable[..., None]:
    """Constructors assign freely. Assignments are checked once the outermost one has returned."""

    @wraps(constructor)
    def construct(self: "Game", /, *args: Any, **kwargs: Any) -> None:
        vars(self).pop("_assigned", None)
        constructor(self, *args, **kwargs)
        if type(self).__init__ is construct and "shape" in vars(self):
            self._check_constructed()
            vars(self)["_assigned"] = frozenset()

    return construct


class Game(RemembersCall, ABC):
    """A mean field game with finitely many states and actions. A subclass gives `reward` and `transition`.

    Play moves through the nodes of a `ScenarioGraph`. A node n is a time together with what is known of the common
    noise, so without common noise the nodes are just the times. At n, a player in state x who takes action a earns
    r(n, x, a, μₙ), where μₙ is the crowd's distribution there. Then a shock ξ leads to the next node, and the player
    moves to x′ with probability P(x′ | n, ξ, x, a, μₙ). Each player maximises the expected sum of γᵗ r over the times t
    from 0 to the horizon.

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

    #: Whether the game meets the Lasry-Lions condition, if its author knows.
    monotone: bool | None = None
    #: True if it meets it strictly, so that all equilibria have one flow. A `log_aversion` above 0 implies that.
    strictly_monotone: bool | None = None
    #: c, if the crowd enters the game only through the reward −c · log μ(x). `solve_convex` needs it.
    log_aversion: float | None = None
    #: Why the game has no entropy-regularised equilibrium, with the remedy. It is None if the game has one.
    refuses_temperature: str | None = None
    #: The states of players who have left for good. No decision is made there, so a temperature pays no entropy.
    exit_states: tuple[int, ...] = ()
    #: The id and the arguments that `make_game` made it from.
    origin: tuple[str, dict[str, Any]] | None = None

    # The arguments that a built-in game's rules read at each call, and the attributes that it computed once.
    _assignable: ClassVar[Mapping[str, assignments.Check]] = {}
    _derived: ClassVar[tuple[str, ...]] = ("log_aversion", "crowd_actions", "stationary")

    # Whether `initial` came from `with_initial`, so that a run must store it beside the arguments.
    _has_other_start = False
    # The tolls from `with_tolls`, which a run stores likewise.
    _charged: Array | None = None
    # The names that got a new value after construction. It is None until construction ends.
    _assigned: frozenset[str] | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _noting_completion(cls.__init__)  # type: ignore[method-assign]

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

        self.discount = assignments.as_discount(self.discount, self.horizon)
        self.crowd_actions = as_flag("crowd_actions", self.crowd_actions)
        self.stationary = as_flag("stationary", self.stationary)
        if self.stationary and self.horizon is not None:
            raise InputError(
                f"A stationary crowd needs horizon=None and a discount below 1; got horizon={self.horizon}"
            )
        self.crowd_in_transitions = assignments.as_crowd_flag(self.crowd_in_transitions, self)

        self.populations = _as_populations(self.populations)
        count = len(self.populations)
        if not isinstance(self.grid, Grid):
            raise InputError(f"grid must be a Grid, or None; got {type(self.grid).__name__}")
        if self.grid.size * count != self.n_states:
            raise InputError(
                f"initial has {self.n_states} states, but {count} population(s) on a grid of "
                f"{self.grid.size} cells need {self.grid.size * count}"
            )
        self.population_mass = assignments.population_masses(self.initial, count)

    def _check_constructed(self) -> None:
        """Whatever a subclass has defined or assigned under one of our names takes effect, or is refused."""
        kind, sizes = type(self).__name__, (self.horizon, self.n_states, self.shape)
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

    def __setattr__(self, name: str, value: object) -> None:
        if self._assigned is not None and not name.startswith("_"):
            value = assignments.checked_assignment(self, name, value)
            if name == "initial":
                vars(self)["population_mass"] = assignments.population_masses(value, len(self.populations))
            if name not in vars(self) or not assignments.is_same(value, vars(self)[name]):
                vars(self)["_assigned"] = self._assigned | {name}
        # Any attribute may be a parameter of what is cached.
        for cached in (FIXED_DYNAMICS, LEGAL_ACTIONS, "node_weight"):
            vars(self).pop(cached, None)
        super().__setattr__(name, value)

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
        if self._charged is None:
            return self._copy_with(_charged=table, _assigned_reward=vars(self).get("reward"))
        return self._copy_with(_charged=read_only(self._charged + table))

    def _reward_less_tolls(self, nodes: Array, flow: Flow) -> Array:
        own = vars(self)["_assigned_reward"]
        rewards = np.asarray(type(self).reward(self, nodes, flow) if own is None else own(nodes, flow), dtype=float)
        return np.asarray((rewards[:, :, None] if rewards.ndim == 2 else rewards) - vars(self)["_charged"][nodes])

    def _copy_with(self, **attributes: object) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        if other._charged is not None:
            vars(other)["reward"] = other._reward_less_tolls
        return other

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
        initial = as_distributions("initial", distribution, ("state",), (self.n_states,), copy=True)
        masses = assignments.population_masses(initial, len(self.populations))
        other = self._copy_with(initial=initial, population_mass=masses, _has_other_start=True)
        # What was cached may depend on the start.
        properties = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        for cached in (FIXED_DYNAMICS, LEGAL_ACTIONS, *properties.difference(self._assigned or ())):
            vars(other).pop(cached, None)
        if self._assigned is not None:
            other._assigned = self._assigned - {"initial"}
        return other

    def arguments(self) -> dict[str, Any]:
        """Give the constructor's arguments that make this game again. A run stores them.

        Returns:
            A dict by name, with defaults and later assignments filled in.
        """
        arguments = bound_arguments(type(self), *self._call)
        # An assigned `reward` or `transition` replaces the method, which is not the argument of that name.
        assigned = changes_of(self).intersection(arguments) - {"reward", "transition"}
        return arguments | {name: getattr(self, name) for name in sorted(assigned)}

    @cached_property
    def node_weight(self) -> Array:
        """How much each node counts in the return, in shape (nodes,).

        That is its probability times γᵗ, or with no horizon 1 / (1 − γ) for the one node.
        """
        if self.horizon is None:
            return read_only(np.array([1 / (1 - self.discount)]))
        return read_only(self.scenarios.probability * self.discount**self.scenarios.time)


Game.__init__ = _noting_completion(Game.__init__)  # type: ignore[method-assign]


def changes_of(game: Game) -> frozenset[str]:
    """The general attributes and the constructor's arguments that were assigned a new value after construction."""
    if not game._assigned:
        return frozenset()
    known = {*assignments.GENERAL, *game._assignable, *parameters_of(type(game))}.difference(assignments.LABELS)
    return frozenset(name for name in game._assigned & known if hasattr(game, name))


def is_given_by_arguments(game: Game) -> bool:
    """Whether `game.arguments()` are known to make the game as it is now.

    They are not after an assignment that is no argument, nor after one whose effect only the game's author knows.
    """
    certain = {"discount", *game._assignable} if assignments.is_built_in(type(game)) else {"discount"}
    return changes_of(game) <= certain.intersection(game.arguments())


def hook_of(game: object, name: str) -> Callable[..., Any] | None:
    """The game's override of an optional method of `Game`."""
    method = getattr(game, name) if isinstance(game, Game) else None
    return None if getattr(method, "__func__", None) is getattr(Game, name) else method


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
    if not hasattr(game, "shape"):
        raise InputError(f"{type(game).__name__}.__init__ must call super().__init__(initial, ...)")
    return game
