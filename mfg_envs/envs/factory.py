"""Fresh environments for libraries that build their own, counted and seeded from the one that a solver gave."""

import os
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from mfg_envs.envs.counting import StepCounter
from mfg_envs.envs.env import GameEnv, MeanFieldEnv
from mfg_envs.envs.episodes import Episodes
from mfg_envs.envs.layers import AnyEnv, SingleEnv, layers_of
from mfg_envs.errors import InputError


class _Factory:
    """Each environment, each pickled copy and each forked process takes the next branch of `seeds`."""

    def __init__(
        self, make: Callable[[], Episodes[Any]], mode: str | None, counter: StepCounter, seeds: np.random.SeedSequence
    ) -> None:
        self._make, self._render_mode, self._counter, self.seeds = make, mode, counter, seeds
        _FACTORIES.add(self)

    def __call__(self) -> SingleEnv:
        first_seed, action_seed = self.seeds.spawn(1)[0].generate_state(2).tolist()
        env = MeanFieldEnv(self._make(), self._render_mode, first_seed)
        env.counter = self._counter
        env.action_space.seed(action_seed)
        return env

    def __reduce__(self) -> tuple[object, ...]:
        key = int(self.seeds.spawn(1)[0].generate_state(1, np.uint64)[0])
        return _load_factory, (cloudpickle.dumps(self._make), self._render_mode, self._counter, key)


def _load_factory(make: bytes, render_mode: str | None, counter: StepCounter, key: int) -> _Factory:
    """A library may send one pickle to all its workers, so each load gets seeds of its own."""
    return _Factory(cloudpickle.loads(make), render_mode, counter, np.random.SeedSequence([key, counter.claim(key)]))


def _branch_seeds(in_child: bool) -> None:
    for factory in list(_FACTORIES):
        (branch,) = factory.seeds.spawn(1)
        if in_child:
            factory.seeds = branch


_FACTORIES: weakref.WeakSet[_Factory] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_parent=lambda: _branch_seeds(False), after_in_child=lambda: _branch_seeds(True))


def env_factory(env: AnyEnv) -> Callable[[], SingleEnv]:
    """A picklable function that makes fresh single environments like `env`, for libraries that build their own.

    They have the flow that `env` has now, and its kind of observation, but none of its wrappers. Their steps count
    into the run's `env_steps`, from any process of this machine. Until they are given a seed, each makes its own
    random draws, which follow from the seed of `env`.

    Args:
        env: a single or a vector environment of a game or a simulator, such as `best_response` is given.
    """
    *_, source = layers_of(env)
    if not isinstance(source, GameEnv):
        raise InputError(
            f"env_factory needs a mean field environment in this process, such as best_response is given; got {env!r}"
        )
    episodes, seeds = source.episodes, np.random.SeedSequence(source.np_random.integers(2**32, size=4).tolist())
    kind: Callable[..., Episodes[Any]] = type(episodes)
    make = partial(kind, episodes.game, episodes.crowd, episodes.observer.kind, 1)
    return _Factory(make, source.render_mode, source.counter, seeds)
