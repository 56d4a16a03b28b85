"""Fresh environments for libraries that build their own, counted and seeded from the one that a solver gave."""

import os
import sys
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from mfg_envs.arrays import Array, read_only
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import ContinuousEnv, ParticleEnv
from mfg_envs.envs.crowd_paths import CrowdPaths, CrowdPathsEnv
from mfg_envs.envs.frozen import FrozenEnv
from mfg_envs.envs.layers import crowd_episodes, layers_of
from mfg_envs.envs.protocol import AnyEnv, SingleEnv
from mfg_envs.envs.shared_steps import SharedSteps
from mfg_envs.envs.simulator import Simulator, SimulatorEnv
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.game import Game


class _Counted(gymnasium.Env[Array, Any]):
    """Counts each step for its factory, and seeds itself until its user does."""

    def join(self, steps: SharedSteps, key: int) -> None:
        self._factory_steps: SharedSteps | None = steps
        self._steps, self._key, self._user_seeded = steps, key, False
        self._seeded_in: tuple[int, int] | None = None
        self.action_space.seed(self._fresh_seed())

    def _fresh_seed(self) -> int:
        return int(np.random.SeedSequence([self._key, self._steps.claim(self._key)]).generate_state(1)[0])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        self._user_seeded |= seed is not None or self._np_random_seed == -1  # The mark of `env.np_random = ...`.
        # A copy is another object or lives in another process, and so takes a seed of its own.
        here = os.getpid(), id(self)
        if not self._user_seeded and self._seeded_in != here:
            seed = self._fresh_seed()
        result = super().reset(seed=seed, options=options)
        self._seeded_in = here
        return result

    def step(self, action: Any) -> Any:
        result = super().step(action)
        self._steps.add_step()
        return result


class CountedGameEnv(_Counted, MeanFieldEnv):
    """What `env_factory` makes for a game."""


class CountedContinuousEnv(_Counted, ContinuousEnv):
    """What `env_factory` makes for a continuous game."""


class CountedSimulatorEnv(_Counted, SimulatorEnv):
    """What `env_factory` makes for a simulator."""


class CountedCrowdEnv(_Counted, CrowdPathsEnv):
    """What `env_factory` makes for a solver with starts."""


class _Factory:
    """Each environment, each pickled copy and each forked process takes the next branch of `seeds`."""

    def __init__(
        self,
        world: Game | ContinuousGame | Simulator,
        flow: Any,  # A table, a FrozenCrowd of a continuous game, or CrowdPaths.
        observation: str,
        render_mode: str | None,
        steps: SharedSteps,
        seeds: np.random.SeedSequence,
    ) -> None:
        self._world, self._flow, self._observation, self._render_mode = world, flow, observation, render_mode
        self._steps, self.seeds = steps, seeds
        self._mdp: FrozenMDP | None = None
        _FACTORIES.add(self)

    def __call__(self) -> SingleEnv:
        env: CountedGameEnv | CountedContinuousEnv | CountedSimulatorEnv | CountedCrowdEnv
        if isinstance(self._world, ContinuousGame):
            env = CountedContinuousEnv(self._world, self._flow, self._observation, self._render_mode)
        elif isinstance(self._world, Simulator):
            env = CountedSimulatorEnv(self._world, self._observation)
            env.set_flow(self._flow)
        elif isinstance(self._flow, CrowdPaths):
            env = CountedCrowdEnv(self._world, self._flow, None, self._observation, self._render_mode)
        else:
            if self._mdp is None:
                self._mdp = FrozenMDP(self._world, self._flow)
            env = CountedGameEnv(self._world, self._mdp, self._observation, self._render_mode)
        env.join(self._steps, int(self.seeds.spawn(1)[0].generate_state(1, np.uint64)[0]))
        return env

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._world, self._flow, self._observation, self._render_mode, self._steps, self.seeds.spawn(1)[0]
        return _load_factory, (_pickled(parts),)


def _pickled(parts: tuple[Any, ...]) -> bytes:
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
    layers = list(layers_of(env))
    inner = next((layer for layer in layers if isinstance(layer, FrozenEnv | ParticleEnv | SimulatorEnv)), None)
    if inner is None and (episodes := crowd_episodes(env)) is not None:
        if episodes._paths is None:
            raise InputError("env_factory copies a solver's environment. For more like this one, call make_crowd_env.")
        return _factory_of(layers[-1], episodes.game, episodes._paths, episodes.observer.kind)
    if inner is None:
        raise InputError(
            f"env_factory needs a mean field environment in this process, such as best_response is given; got {env!r}"
        )
    world = inner.simulator if isinstance(inner, SimulatorEnv) else inner.game
    flow = inner.crowd if isinstance(inner, ParticleEnv) else read_only(np.array(inner.flow))
    return _factory_of(inner, world, flow, inner.observer.kind)


def _factory_of(source: Any, world: Game | ContinuousGame | Simulator, flow: Any, observation: str) -> _Factory:
    if source._factory_steps is None:
        source._factory_steps = SharedSteps()
    seeds = np.random.SeedSequence(source.np_random.integers(2**32, size=4).tolist())
    return _Factory(world, flow, observation, source.render_mode, source._factory_steps, seeds)
