"""What a solver asks of an agent and of a density estimator."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

from mfg_envs.errors import InputError

#: What `state_dict` gives. It holds users' own values.
State: TypeAlias = dict[str, Any]
#: A function that a run calls with each round's metrics.
OnRound: TypeAlias = Callable[[Mapping[str, float]], None]


class Task(NamedTuple):
    """What a solver tells an agent or a density estimator that has the method `configure`.

    Attributes:
        game: the game, or the simulator. It is there for its sizes and its discount, since a learner only samples.
        sees_crowd: whether the solver has `starts`, so that the policy must see the crowd.
        self_play: whether the crowd plays the agent's last response, and not an average.
        env: None, except in one call that follows the making of the agent's environment, when it is that environment.
    """

    game: Any
    sees_crowd: bool = False
    self_play: bool = False
    env: Any = None


class Agent(Protocol):
    """What a solver asks of a learner: any object with the method `best_response`.

    There is no need to subclass this. The same object is called in every round, so it can keep what it has learned. It
    may also have any of these parts:

    - `observation` is `"index"` (the default) for rows `[node, state]`, or on a continuous game `[node, *state]`. The
      others are vectors of numbers, as in `make_env`: `"features"`, `"no-crowd"`, which shows nothing of the crowd,
      and on a finite game `"crowd"` and `"crowd-density"`, which show the crowd of the moment. With `starts`,
      `"index"` and `"features"` mean `"crowd"`. `"crowd-image"` is a dict that holds that crowd as an image.
    - `num_envs` asks for a vector environment of that many episodes.
    - `autoreset_mode` says when those episodes restart: `"NextStep"` (the default), `"SameStep"` or `"Disabled"`.
    - `configure(task)` gets a `Task` when a solver takes the agent, and again whenever a run starts or resumes.
      It raises a `ValueError` to refuse the task. It may return the arguments whose defaults depend on the task, by
      name. A run records them, and `observation` and `num_envs` among them take the place of those attributes.
    - `metrics()` returns numbers by name, which are logged after each round.
    - `values(env)` returns its estimate of the optimal values, in shape (nodes, states). Their Bellman residual is
      logged.
    - `training_curves()` returns, for the last round, lists of (steps into the round, value) by name. They go to
      TensorBoard.
    - `uses_model` is True if it reads the game's model, and `uses_resets` if it starts episodes at states that it
      chooses. Leaderboards mark both.
    - `needs_tables` is True if it can learn nothing but a table. Solvers then refuse it wherever a policy is none.
    - `rounds_trained` counts the rounds that it has trained, so that a solver can tell a used agent from a fresh one.
    - `state_dict()` and `load_state_dict(state)` make it resumable. The state may hold dicts, lists, tuples, numbers,
      strings, bytes, NumPy arrays and detached torch tensors. An agent that keeps nothing between rounds needs only a
      `state_dict` that returns an empty dict. Without one, its runs cannot be resumed.
    """

    def best_response(self, env: Any, seed: int) -> Any:
        """Train against a frozen crowd, and return the best policy that was found.

        Args:
            env: a Gymnasium environment of one player, in which everyone else keeps to a fixed flow. It is a vector
                environment if the agent has `num_envs`.
            seed: a number below 2³² that differs in each round. All of the agent's random draws should follow from it.

        Returns:
            The probabilities of the actions, in shape (nodes, states, actions), as `tabulate` gives them. On a
            continuous game, return a function from a batch of observations to actions. With `starts`, return such a
            function too, to actions or to their probabilities.

            A response with a memory is an object whose `predict(observations, state, episode_start)` returns the
            actions and the next state. On a finite game it becomes the table of its sampled frequencies. On a
            continuous one, which must have no common noise, `SelfPlay` plays it as it is, and fictitious play
            refuses it. With `starts` it is refused.
        """


class Density(Protocol):
    """What a solver asks of an estimator of flows: any object with the method `estimate`.

    There is no need to subclass this. To be resumable it needs `state_dict()` and `load_state_dict(state)`, as an
    `Agent` does, or only a `state_dict` that returns an empty dict if it keeps nothing between calls. It may have
    `configure(task)`, as an agent may.
    """

    def estimate(self, env: Any, policy: Any, seed: int) -> Any:
        """Find where players go under a policy, while the crowd stays frozen.

        Args:
            env: a Gymnasium environment of one player, in which everyone else keeps to a fixed flow.
            policy: the probabilities of the actions, in shape (nodes, states, actions). It is read-only. On a
                continuous game it is a function from rows `[node, *state]` to actions.
            seed: a number below 2³², from which all random draws should follow.

        Returns:
            The distribution of those players at each node, in shape (nodes, states). Where the game reads the crowd's
            actions, the shape may also be (nodes, states, actions). On a continuous game it is `Particles`.
        """


def require_method(name: str, part: object, method: str) -> None:
    if isinstance(part, type):
        raise InputError(f"{name} must be an object, not a class: write {part.__name__}()")
    if not callable(getattr(part, method, None)):
        raise InputError(f"{name} must have a method {method}; got {part!r}")


def configured(part: object, task: Task) -> Mapping[str, Any]:
    """Tell a part its task, and get the arguments that depend on it."""
    return (part.configure(task) if hasattr(part, "configure") else None) or {}


class NotResumableError(InputError):
    """A run's checkpoint lacks some state, so the run can only begin again."""


def state_of(part: object) -> object:
    """A copy of an agent's or a density's state, which may hold arrays that the part goes on changing."""
    return copy.deepcopy(part.state_dict()) if hasattr(part, "state_dict") else None


def load_state(part: Any, state: object) -> None:
    """Give a copy of `state` back to a part that has worked. None means that the part had no `state_dict`."""
    name = type(part).__name__
    if state is None and state_of(part) != {}:
        raise NotResumableError(
            f"This run holds no state of {name}, which would go on without what it had learned. If it keeps nothing "
            "between rounds, give it a method state_dict that returns an empty dict, and resume again. Otherwise give "
            "it state_dict and load_state_dict, and start a new run."
        )
    if state is not None and hasattr(part, "load_state_dict"):
        part.load_state_dict(copy.deepcopy(state))
    elif state:
        raise InputError(f"{name} has a state, but no load_state_dict to take it back. Add that method.")
