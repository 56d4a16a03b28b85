"""A game from two functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_names, as_number
from mfg_envs._support.pickling import PicklesFunctions
from mfg_envs.arrays import Array, Flow, as_distributions, as_floats
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import as_mask
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition, as_transition, is_sparse_list

Rule = Callable[[int, Array], Any]
_MOST_ACTIONS_TRIED = 1000


class CustomGame(PicklesFunctions, Game):
    """A finite game without common noise, given by a reward and a transition for one time at a time.

    The rules take `(time, density)`, where `density` is the crowd's distribution at that time, in shape (states,). For
    common noise or several populations, subclass `Game`.

    Args:
        initial: The crowd's distribution at time 0, in shape (states,).
        horizon: The last time, or None for a discounted game with no end.
        reward: A function of `(time, density)` that returns shape (states,), or anything that broadcasts to (states,
            actions). A result with one axis always has an entry for each state.
        transition: The probabilities in shape (states, actions, next states), a list of one SciPy sparse matrix
            (states, next states) for each action, a `Transition`, or a function of `(time, density)` that returns any
            of these. A function counts as depending on the crowd.
        discount: The discount factor γ. It must be below 1 if `horizon` is None.
        crowd_actions: Whether the rules read the crowd's actions too. `density` is then its joint distribution, in
            shape (states, actions).
        action_mask: Booleans that broadcast to (times, states, actions), True where an action is legal. None allows
            all.
        stationary: Whether, with no horizon, the flow is the policy's long-run distribution, and not its discounted
            occupancy.
        state_names: A distinct name for each state, or a `Grid` with named axes.
        action_names: A distinct name for each action.
        statistics: A function of `(time, density)` that returns a dict of named numbers, such as a price, or
            vectors. Runs export and plot them, and log the numbers.
        action_values: A distinct number for each action. The picture of a policy then shows its mean action.
        log_aversion: c, if the crowd enters the game only through the reward −c · log μ(x). It declares what `reward`
            does, and adds nothing to it. `solve_convex` needs it.

    Raises:
        InputError: If a shape does not fit, or if probabilities are negative or do not sum to 1.
    """

    def __init__(
        self,
        initial: ArrayLike,
        horizon: int | None,
        reward: Rule,
        transition: ArrayLike | Transition | Rule,
        discount: float = 1.0,
        *,
        crowd_actions: bool = False,
        action_mask: ArrayLike | None = None,
        stationary: bool = False,
        state_names: Sequence[str] | Grid | None = None,
        action_names: Sequence[str] | None = None,
        statistics: Rule | None = None,
        action_values: ArrayLike | None = None,
        log_aversion: float | None = None,
    ) -> None:
        if not callable(reward):
            raise InputError(f"reward must be a function of (time, density); got {type(reward).__name__}")
        if statistics is not None and not callable(statistics):
            raise InputError(f"statistics must be a function of (time, density); got {type(statistics).__name__}")
        start = as_distributions("initial", initial, ("state",))
        if callable(action_mask):
            raise InputError("action_mask must be booleans that broadcast to (times, states, actions); got a function")
        chain = ScenarioGraph.chain(horizon)
        first = _first_table(transition, start, crowd_actions)
        shape = (chain.n_nodes, len(start), _count_actions(first))
        self._given_mask = as_mask(action_mask, shape)
        # One table serves every time, so it must hold each action that is ever legal.
        legal: Any = self._given_mask
        if legal is not None:
            legal = legal[0] if callable(transition) else legal.any(axis=0)
        self._first_step = as_transition(first, legal)
        n_states, n_actions = self._first_step.row.shape
        if n_states != len(start):
            raise InputError(f"transition must cover the {len(start)} states of initial; got {n_states}")
        if not isinstance(state_names, Grid):
            state_names = Grid((n_states,), names=as_names("state_names", state_names, n_states))
        if log_aversion is not None:
            self.log_aversion = as_number("log_aversion", log_aversion)
        self._reward, self._given_statistics = reward, statistics
        self._transition = transition if callable(transition) else None
        super().__init__(
            start,
            n_actions,
            chain,
            discount,
            crowd_in_transitions=callable(transition),
            crowd_actions=crowd_actions,
            stationary=stationary,
            grid=state_names,
            action_names=action_names,
            action_values=action_values,
        )

    def action_mask(self) -> Array | None:
        return self._given_mask

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        if self._given_statistics is None:
            return {}
        columns: dict[str, Array] = {}
        for index, time in enumerate(nodes.tolist()):
            row = self._given_statistics(time, flow[index])
            if not isinstance(row, Mapping):
                raise InputError(f"statistics must return a dict of named numbers; got {type(row).__name__}")
            for name, value in row.items():
                numbers = as_floats(f"The statistic {name!r}", value)
                numbers = numbers.reshape(()) if numbers.size == 1 else numbers
                if name not in columns:
                    columns[name] = np.full((len(nodes), *numbers.shape), np.nan)
                if numbers.ndim > 1 or numbers.shape != columns[name].shape[1:]:
                    raise InputError(
                        f"The statistic {name!r} must be one number, or a vector of one length at all times; "
                        f"got shape {numbers.shape} at time {time}"
                    )
                columns[name][index] = numbers
        return columns

    def reward(self, nodes: Array, flow: Flow) -> Array:
        table = np.empty((len(nodes), self.n_states, self.n_actions))
        for index, time in enumerate(nodes.tolist()):
            reward = self._reward(time, flow[index])
            if type(reward) is not np.ndarray or reward.dtype.kind != "f":
                reward = as_floats("reward", reward)
            try:
                table[index] = reward[:, None] if reward.ndim == 1 else reward
            except ValueError:
                raise InputError(
                    f"reward must have shape (states,) = ({self.n_states},) or broadcast to (states, actions)"
                    f" = {self.shape[1:]}; got shape {reward.shape} at time {time}"
                ) from None
        return table

    def transition(self, node: int, shock: object, density: Array) -> Transition | ArrayLike:
        return self._first_step if self._transition is None else self._transition(node, density)


def _count_actions(table: Any) -> int:
    if isinstance(table, Transition):
        return int(table.row.shape[1])
    if is_sparse_list(table):
        return len(table)
    try:
        return int(as_floats("transition", table).shape[1])
    except (InputError, IndexError):
        return int(as_transition(table).row.shape[1])  # It says what is wrong.


def _uniform_play(start: Array, n_actions: int) -> Array:
    return np.outer(start, np.full(n_actions, 1 / n_actions))


def _first_table(transition: object, start: Array, crowd_actions: bool) -> object:
    """The transition at time 0. It alone tells the number of actions."""
    if not callable(transition):
        return transition
    if not crowd_actions:
        return transition(0, start)
    # A crowd of actions has a column for each, so try numbers until the function takes one.
    failures = []
    for count in range(1, _MOST_ACTIONS_TRIED + 1):
        try:
            n_actions = _count_actions(transition(0, _uniform_play(start, count)))
        except (IndexError, ValueError) as error:
            failures.append(error)
        else:
            return transition(0, _uniform_play(start, n_actions))
    raise InputError(
        f"transition fails on a density of shape (states, actions) for every number of actions up to "
        f"{_MOST_ACTIONS_TRIED}. With 2 it gave: {failures[1]}"
    ) from failures[1]
