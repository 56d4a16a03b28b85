"""Fresh environments for libraries that build their own, counted and seeded from the one that a solver gave."""

import os
import sys
import weakref
from collections.abc import Callable
from types import ModuleType

import cloudpickle
import numpy as np

from mfg_envs.envs.counting import StepTotal
from mfg_envs.envs.layers import AnyEnv, SingleEnv, episodes_of
from mfg_envs.envs.shell import SingleShell
from mfg_envs.errors import InputError


class _Factory:
    """Each environment, each pickled copy and each forked process takes the next branch of `seeds`."""

    def __init__(
        self, make: Callable[[], SingleShell[object]], total: StepTotal, seeds: np.random.SeedSequence
    ) -> None:
        self._make, self._total, self.seeds = make, total, seeds
        total.watch()
        _FACTORIES.add(self)

    def __call__(self) -> SingleEnv:
        env = self._make()
        env._join(self._total, int(self.seeds.spawn(1)[0].generate_state(1, np.uint64)[0]))
        return env

    def __reduce__(self) -> tuple[object, ...]:
        return _load_factory, (_pickled((self._make, self._total, self.seeds.spawn(1)[0])),)


def _pickled(parts: tuple[object, ...]) -> bytes:
    """With the code that another process could not import: lambdas, a notebook's, and files loaded by their path."""
    loaded = [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and "." not in name and module.__name__ == name
        if module.__spec__ is None and "__file__" in vars(module)
        if name not in cloudpickle.list_registry_pickle_by_value()
    ]
    for module in loaded:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(parts))
    finally:
        for module in loaded:
            cloudpickle.unregister_pickle_by_value(module)


def _load_factory(parts: bytes) -> _Factory:
    return _Factory(*cloudpickle.loads(parts))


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
    source = episodes_of(env)
    if source is None:
        raise InputError(
            f"env_factory needs a mean field environment in this process, such as best_response is given; got {env!r}"
        )
    if source._total.is_orphan:
        source._total = StepTotal()
    make = source._single_maker()
    return _Factory(make, source._total, np.random.SeedSequence(source.np_random.integers(2**32, size=4).tolist()))
