"""The one type of a policy outside the tabular core. `as_actor` makes it from whatever a user has.

The exact tools work on tables, `Policy`, and particles and paths each read an actor through one function of their own:
`Actor.strategy`, and `mfg_envs.paths.policies.as_crowd_policy`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.arguments import parameters_of
from mfg_envs.arrays import Array, Policy, as_floats, batch_size
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows


class Actor(ABC):
    """A policy as a function of a batch of observations."""

    #: The kind of observation that it takes, as `make_env` names it.
    observation: str
    #: Whether `act` returns a memory. A model shows that at its first call.
    has_memory = False

    @abstractmethod
    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> ArrayLike:
        """Actions or their probabilities, unchecked. One that mixes its actions draws them if it gets `rng`."""

    def probabilities(self, observations: Array, n_actions: int, action_masks: Array | None = None) -> Array:
        """(observations, actions)"""
        return as_probabilities(self(observations, action_masks=action_masks), batch_size(observations), n_actions)

    def act(
        self, observations: Array, state: Any, episode_start: Array | None, rng: np.random.Generator | None = None
    ) -> tuple[ArrayLike, Any]:
        """As Stable-Baselines3's `predict`: the answer, and the memory for the next call. None is an empty one."""
        return self(observations, rng), None

    @property
    def strategy(self) -> Callable[[int, Array, np.random.Generator], ArrayLike]:
        """What particles do at each node in turn, for an actor that takes rows [node, *state]."""
        return Walk(self)


class Walk:
    """Carries an actor's memory from one node to the next, for players who keep their order."""

    def __init__(self, actor: Actor) -> None:
        self._actor, self.memory = actor, None

    def __call__(self, node: int, states: Array, rng: np.random.Generator | None) -> ArrayLike:
        rows, is_first = np.column_stack([np.full(len(states), node), states]), np.full(len(states), node == 0)
        answer, self.memory = self._actor.act(rows, self.memory if node else None, is_first, rng)
        return answer


def require_takes_arrays(name: str, policy: Any) -> None:
    """Refuse a network that starts with a layer of torch. A user's own module may convert its input, and passes."""
    while type(policy).__module__.startswith("torch.nn."):
        if type(policy).__name__ != "Sequential" or not len(policy):
            raise InputError(
                f"{name} is a torch network, which takes tensors, and observations are NumPy arrays. Give a function, "
                "such as lambda rows: network(torch.tensor(rows).float()).softmax(-1).detach().numpy()"
            )
        policy = policy[0]


class FunctionActor(Actor):
    """A user's function. With `takes_masks` it also gets `action_masks`, and with `takes_rng` the generator `rng`."""

    def __init__(
        self, function: Callable[..., Any], observation: str, takes_masks: bool = False, takes_rng: bool = False
    ) -> None:
        require_takes_arrays("The policy", function)
        self.function, self.observation = function, observation
        self.takes_masks, self.takes_rng = takes_masks, takes_rng

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> Any:
        more: dict[str, object] = {"rng": rng} if self.takes_rng and rng is not None else {}
        if self.takes_masks and action_masks is not None:
            more["action_masks"] = np.array(action_masks)
        return self.function(observations, **more)


class ModelActor(Actor):
    """An object with Stable-Baselines3's `predict`, which may have a memory."""

    def __init__(self, model: Any, observation: str, is_response: bool = False) -> None:
        self.model, self.observation, named = model, observation, _parameters(model.predict)
        self._takes_state = len(set(named) - {"deterministic", "action_masks"}) > 2
        # The library draws from torch's global generator, which a run must not depend on.
        self._options = {"deterministic": True} if is_response and "deterministic" in named else {}

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> ArrayLike:
        answer = self.act(observations, None, np.ones(batch_size(observations), dtype=bool))[0]
        if self.has_memory:
            raise InputError(
                "This policy has a memory, which only a sampled flow can carry, and this flow is computed exactly. "
                "Use a policy without a memory."
            )
        return answer

    def act(
        self, observations: Array, state: Any, episode_start: Array | None, rng: np.random.Generator | None = None
    ) -> tuple[ArrayLike, Any]:
        memory = (state, episode_start) if self._takes_state else ()
        answer = self.model.predict(observations, *memory, **self._options)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise InputError(f"predict must return a pair of the actions and its state; got {type(answer).__name__}")
        self.has_memory = answer[1] is not None
        return answer[0], answer[1]


class TableActor(Actor):
    """A table of shape (nodes, states, actions)."""

    observation = "index"

    def __init__(self, table: Policy) -> None:
        self.table = table

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> Array:
        rows, shape = as_floats("observation", observations), self.table.shape[:2]
        if rows.ndim not in (1, 2) or rows.shape[-1] != 2:
            raise InputError(
                f"A policy table takes rows [node, state]; got shape {rows.shape}. Make the environment with "
                'observation="index".'
            )
        if not ((rows >= 0) & (rows < shape) & (rows == np.floor(rows))).all():
            raise InputError(f"Each observation must be two whole numbers from 0 and below {shape}")
        nodes, states = rows.reshape(-1, 2).astype(np.int64).T
        if rng is None:
            return np.asarray(self.table[nodes, states])
        return draw_rows(cumulate(self.table[nodes, states]), rng).reshape(rows.shape[:-1])


def as_actor(policy: Any, observation: str) -> Actor:
    """From a table, a function, a run's result, or a model with Stable-Baselines3's `predict`.

    A function or a model takes observations of the kind `observation`, unless its own attribute names another.
    """
    if hasattr(policy, "policy_round"):  # A result, whose class this package cannot import.
        policy = policy.policy
    if isinstance(policy, Actor):
        return policy
    observation = getattr(policy, "observation", observation)
    if hasattr(policy, "predict"):
        return ModelActor(policy, observation)
    return FunctionActor(policy, observation) if callable(policy) else TableActor(policy)


def as_solver_actor(policy: Callable[..., Any], observation: str) -> Actor:
    """A solver's own function, which asks for the masks and for a generator by the names of its parameters."""
    if isinstance(policy, Actor):
        return policy
    named = _parameters(getattr(policy, "forward", policy))  # A torch module passes its arguments on to that.
    return FunctionActor(policy, observation, "action_masks" in named, "rng" in named)


def _parameters(function: Callable[..., object]) -> Collection[str]:
    with suppress(ValueError):  # A function written in C may have no signature.
        return parameters_of(function)
    return ()


def as_probabilities(answer: Any, count: int, n_actions: int) -> Array:
    """(count, actions), from what a function of `count` observations returned: actions or their probabilities."""
    if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
        raise InputError("predict returned a pair. Use: lambda obs: model.predict(obs, deterministic=True)[0]")
    table = as_floats("The result of predict", answer.detach().cpu() if hasattr(answer, "detach") else answer)
    if table.shape == (count, n_actions):
        return table
    if table.shape != (count,):
        raise InputError(
            f"predict must return actions in shape ({count},) or probabilities in shape "
            f"({count}, {n_actions}); got shape {table.shape}"
        )
    rows = table[:, None] == np.arange(n_actions)
    if not (valid := rows.any(axis=1)).all():
        raise InputError(f"predict must return actions from 0 to {n_actions - 1}; got {table[valid.argmin()]:g}")
    return np.asarray(rows)
