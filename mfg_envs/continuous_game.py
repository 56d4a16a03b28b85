"""What the author of a continuous game writes."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_probability
from mfg_envs.arrays import Array, as_floats
from mfg_envs.base_game import BaseGame
from mfg_envs.errors import InputError
from mfg_envs.scenarios import ScenarioGraph

_PARTICLES_IN_ALL, _FEWEST_PARTICLES, _MOST_PARTICLES = 250_000, 1000, 4000


class ExactResponse(NamedTuple):
    """The best response to one flow in closed form, as `ContinuousGame.exact_response` returns it.

    Attributes:
        act: A function of `(node, states)` that gives the best action for each row of `states`.
        regret: A function of `(node, states, actions)` that gives V − Q in shape (count,): what each action loses
            against the best one. It may be None, but makes exploitability far less noisy than a difference of two
            returns.
    """

    act: Callable[[int, Array], ArrayLike]
    regret: Callable[[int, Array, Array], ArrayLike] | None = None


class SampledGame(BaseGame):
    """A game whose flow is a sample of players: what a `ContinuousGame` shares with a Gymnasium environment's copies.

    The two differ in how players move, so nothing here moves them.
    """

    #: Whether players may leave. Their states are then NaN.
    players_leave: ClassVar[bool] = False

    # A subclass may set these as attributes, in place of calling this constructor.
    state_space: spaces.Box
    action_space: "spaces.Box | spaces.Discrete[Any]"
    scenarios: ScenarioGraph
    discount: float = 1.0
    periodic: Sequence[int] = ()
    feature_range: ArrayLike | None = None
    state_names: Sequence[str] = ()
    action_names: Sequence[str] = ()

    def __init__(
        self,
        state_space: spaces.Box | None = None,
        action_space: "spaces.Box | spaces.Discrete[Any] | None" = None,
        scenarios: ScenarioGraph | None = None,
        discount: float | None = None,
        *,
        periodic: Sequence[int] | None = None,
        feature_range: ArrayLike | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        given = {
            "state_space": state_space, "action_space": action_space, "scenarios": scenarios, "discount": discount,
            "periodic": periodic, "feature_range": feature_range, "state_names": state_names,
            "action_names": action_names,
        }  # fmt: skip
        vars(self).update({name: value for name, value in given.items() if value is not None})

    def _check_constructed(self) -> None:
        if missing := [name for name in ("state_space", "action_space", "scenarios") if not hasattr(self, name)]:
            raise InputError(f"{type(self).__name__} has no {missing[0]}: pass it to super().__init__")
        _check_spaces(self)
        if not isinstance(self.scenarios, ScenarioGraph) or self.scenarios.horizon is None:
            raise InputError("A continuous game needs scenarios with a horizon, such as ScenarioGraph.chain(10)")
        as_probability("discount", self.discount)
        _check_axes(self)

    def _override(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        if (discount := as_probability("discount", overrides["discount"])) != self.discount:
            # The author's closed form may hold only for the discount that they gave the game.
            vars(self).update(discount=discount, exact_response=partial(SampledGame.exact_response, self))
        return {"discount": discount}

    @abstractmethod
    def summarise(self, node: int, states: Array, actions: Array) -> Any:
        """Reduce a sample of the crowd to all that the rules read of it. This is called once for each node of a flow.

        Args:
            node: The node of the scenario graph. `self.scenarios.time[node]` is its time.
            states: The players' states, in shape (count, state dimension). They are read-only.
            actions: Their actions, in shape (count, action dimension) and within the action space, or for `Discrete`
                actions in shape (count,). They are read-only.

        Returns:
            Any object, such as a mean. `reward` and `step` get it as `crowd`.
        """

    @abstractmethod
    def reward(self, node: int, states: Array, actions: Array, crowd: Any) -> ArrayLike:
        """Compute the rewards of a batch of players at one node.

        Args:
            node: The node of the scenario graph. `self.scenarios.time[node]` is its time.
            states: The players' states, in shape (count, state dimension). They are read-only.
            actions: Their actions, in shape (count, action dimension) and within the action space, or for `Discrete`
                actions in shape (count,). They are read-only.
            crowd: What `summarise` gave for this node.

        Returns:
            A finite reward for each player, in shape (count,).
        """

    def statistics(self, node: int, states: Array, actions: Array) -> Mapping[str, ArrayLike]:
        """Compute named figures of the crowd at one node. Runs log, export and plot them.

        Args:
            node: The node of the scenario graph. `self.scenarios.time[node]` is its time.
            states: The players' states, in shape (count, state dimension). They are read-only.
            actions: Their actions, in shape (count, action dimension) and within the action space, or for `Discrete`
                actions in shape (count,). They are read-only.

        Returns:
            A dict from each name to one number or a vector, with the same names at every node.
        """
        return {}

    def exact_response(self, crowds: Sequence[Any]) -> ExactResponse | None:
        """Give the best response to a flow in closed form, if one is known.

        A game that gives one is scored by its exploitability, and any other by a lower bound on that.

        Args:
            crowds: What `summarise` gave for each node, in the order of the nodes.

        Returns:
            The response. A game without one returns None, for every flow.
        """
        return None

    def arguments(self) -> dict[str, Any]:
        return super().arguments() if type(self).__init__ is not SampledGame.__init__ else {}

    @property
    def horizon(self) -> int:
        """The last time of the scenario graph. Rewards are paid at the times 0 to `horizon`."""
        return int(self.scenarios.time[-1])

    @horizon.setter
    def horizon(self, horizon: int) -> None:
        if hasattr(self, "scenarios") and horizon != self.horizon:
            raise InputError("A game's horizon is that of its scenarios. Make a new game to change it.")

    @property
    def default_particles(self) -> int:
        """The players at each node of a sampled flow, unless another number is asked for."""
        return min(max(_PARTICLES_IN_ALL // self.scenarios.n_nodes, _FEWEST_PARTICLES), _MOST_PARTICLES)

    @property
    def n_observed(self) -> int:
        """How many axes of the state a policy sees. Those after them hold a Gymnasium game's `position`."""
        return int(self.state_space.shape[0])

    @property
    def state_encoding(self) -> str:
        """How a network is shown the state, as `StateFeatures.encoding` names it."""
        return "clipped"

    def reusing_copies(self) -> AbstractContextManager[None]:
        """Let the samples in a `with` block share the Gymnasium environments that they make, if the game has any.

        Returns:
            A context manager, at whose end they are closed. Outside one, each sample makes and closes its own.
        """
        return nullcontext()


class ContinuousGame(SampledGame):
    """A mean field game with real states. A subclass gives `sample_initial`, `summarise`, `reward` and `step`.

    The crowd at each node n of a `ScenarioGraph` is a sample of players, which `summarise` reduces to the summary cₙ
    that the rules need. A player in state x who takes action a earns r(n, x, a, cₙ). Then a shock ξ leads to the next
    node, and `step` draws the next state from (n, ξ, x, a, cₙ). Each player maximises the expected sum of γᵗ r over the
    times t from 0 to the horizon.

    Each rule takes a batch of players at one node, and a player's result must not depend on the others in the batch. A
    subclass may set the arguments below as attributes, in place of calling this constructor. A game cannot be changed
    once its constructor has returned: `replace` makes another.

    Args:
        state_space: A `Box` with one axis. Its bounds may be infinite.
        action_space: A bounded `Box` with one axis, or `Discrete`.
        scenarios: The graph of time and of the common noise. It needs a horizon.
        discount: The discount factor γ. By default it is 1.
        periodic: The axes of the state whose ends are joined.
        feature_range: The (low, high) that features and pictures cover on each axis of the state. By default these are
            the state space's bounds, and where those are infinite a range round the initial crowd.
        state_names: A name for each axis of the state, for pictures and tables.
        action_names: A name for each axis of a `Box` of actions, or for each `Discrete` action.

    Raises:
        InputError: If a space has another form, or `scenarios` has no horizon.
    """

    @abstractmethod
    def sample_initial(self, count: int, rng: np.random.Generator) -> ArrayLike:
        """Draw the states of players at time 0.

        Args:
            count: The number of players.
            rng: The generator from which all noise must be drawn.

        Returns:
            States within the state space, in shape (count, state dimension).
        """

    @abstractmethod
    def step(
        self, node: int, shock: Any, states: Array, actions: Array, crowd: Any, rng: np.random.Generator
    ) -> ArrayLike:
        """Move a batch of players along one edge of the scenario graph.

        Args:
            node: The node that the edge leaves.
            shock: The edge's value of the common noise. It is None in a graph from `ScenarioGraph.chain`.
            states: The players' states, in shape (count, state dimension). They are read-only.
            actions: Their actions, in shape (count, action dimension) and within the action space, or for `Discrete`
                actions in shape (count,). They are read-only.
            crowd: What `summarise` gave for this node.
            rng: The generator from which all of the players' own noise must be drawn.

        Returns:
            A new array of next states within the state space, in shape (count, state dimension).
        """


def as_continuous_game(game: object) -> SampledGame:
    if not isinstance(game, SampledGame):
        raise InputError(f"game must be a ContinuousGame, such as make_game('Execution-v0'); got {game!r}")
    return game


def _check_spaces(game: SampledGame) -> None:
    states, actions = game.state_space, game.action_space
    if not (isinstance(states, spaces.Box) and len(states.shape) == 1 and states.shape[0]):
        raise InputError(f"state_space must be a Box of shape (dimension,); got {states!r}")
    is_box = isinstance(actions, spaces.Box) and len(actions.shape) == 1 and actions.is_bounded()
    if not (is_box or (isinstance(actions, spaces.Discrete) and actions.start == 0)):
        raise InputError(f"action_space must be a bounded Box of shape (dimension,), or Discrete(n); got {actions!r}")


def _check_axes(game: SampledGame) -> None:
    states, actions = game.state_space, game.action_space
    dimension = states.shape[0]
    for axis in game.periodic:
        as_integer("Each of periodic", axis, 0, dimension - 1)
        if not (states.bounded_below[axis] and states.bounded_above[axis]):
            raise InputError(f"The periodic axis {axis} needs finite bounds in state_space")
    if game.feature_range is not None:
        given = np.atleast_2d(as_floats("feature_range", game.feature_range))
        if given.shape != (dimension, 2) or not (np.isfinite(given).all() and (given[:, 0] < given[:, 1]).all()):
            raise InputError(f"feature_range must give a finite (low, high) for each of {dimension} axes; got {given}")
    n_names = actions.shape[0] if isinstance(actions, spaces.Box) else int(actions.n)
    for name, names, count in (
        ("state_names", game.state_names, dimension),
        ("action_names", game.action_names, n_names),
    ):
        if isinstance(names, str) or len(set(names)) != len(names) or len(names) not in (0, count):
            raise InputError(f"{name} must be a list of {count} distinct names; got {names!r}")
