"""The callback that records a round's losses and episode returns, and the user's callbacks across rounds."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, ConvertCallback, EveryNTimesteps

from mfg_agents.responders.sb3.vec_env import SB3VecEnv, normalised, wrap_refusal
from mfg_envs.arrays import Array
from mfg_envs.envs.layers import layers_of
from mfg_envs.errors import InputError

_POINTS = 16


class CurveRecorder(BaseCallback):
    """Keeps up to 16 evenly spaced points of each loss that the algorithm logs, and of the episodes' mean return."""

    def __init__(self, steps: int, num_envs: int) -> None:
        super().__init__()
        self.curves: dict[str, list[tuple[int, float]]] = {}
        self._steps, self._points = steps, 0
        self._running = np.zeros(num_envs)
        # The episodes that ended since the last point.
        self._total, self._count = 0.0, 0

    def add_rewards(self, rewards: Array) -> Array:
        """The environment passes its rewards through here, before they are scaled."""
        self._running += rewards
        return rewards

    def _on_training_start(self) -> None:
        self._running[:] = 0

    def _on_step(self) -> bool:
        if (done := self.locals.get("dones")) is not None and (count := int(np.count_nonzero(done))):
            self._total, self._count = self._total + float(self._running[done].sum()), self._count + count
            self._running[done] = 0
        return True

    def _on_rollout_start(self) -> None:
        # The model has just trained, and its logger still holds the losses.
        if (due := self.model.num_timesteps * _POINTS // self._steps) > self._points:
            self._points = due
            self._record()

    def _on_training_end(self) -> None:
        self._record()

    def _record(self) -> None:
        logged = self.logger.name_to_value
        values = {name: value for name, value in logged.items() if name.startswith("train/") and "loss" in name}
        values["train/episode_return"] = self._total / self._count if self._count else math.nan
        self._total, self._count = 0.0, 0
        for name, value in values.items():
            if math.isfinite(value):
                self.curves.setdefault(name, []).append((self.model.num_timesteps, float(value)))


class WrapCheck(BaseCallback):
    """Refuses a `wrap` at the first step in which it changes an action, or an observation but by `VecNormalize`."""

    def _on_step(self) -> bool:
        if "new_obs" not in self.locals:
            raise InputError(f"{type(self.model).__name__} does not show its steps, so it cannot take a wrap")
        inner = next(each for each in layers_of(self.training_env) if isinstance(each, SB3VecEnv))
        actions = self.locals.get("clipped_actions", self.locals["actions"])
        is_seen = np.array_equal(self.locals["new_obs"], normalised(self.training_env, inner.observations))
        if not (is_seen and np.array_equal(actions, inner.actions) and inner.steps == self.n_calls):
            raise wrap_refusal(self.training_env)
        return True


def as_callbacks(callback: object) -> list[BaseCallback]:
    """The user may give no callback, one, or several, and a function for any of them."""
    if callback is None:
        return []
    if isinstance(callback, list | tuple):
        return [each for given in callback for each in as_callbacks(given)]
    if isinstance(callback, type):
        raise InputError(f"callback must be an object, not a class: write {callback.__name__}()")
    if isinstance(callback, BaseCallback):
        return [callback]
    if not callable(callback):
        raise InputError(f"callback must be a Stable-Baselines3 callback or a list of them; got {callback!r}")
    return [ConvertCallback(callback)]


def _nested(value: object, found: dict[int, BaseCallback]) -> dict[int, BaseCallback]:
    """Add the callbacks in `value`, and those that they hold, to `found` under their ids."""
    if isinstance(value, list | tuple):
        for each in value:
            _nested(each, found)
    elif isinstance(value, BaseCallback) and id(value) not in found:
        found[id(value)] = value
        _nested(list(vars(value).values()), found)
    return found


@contextmanager
def in_round(callback: object, round: int) -> Iterator[list[BaseCallback]]:
    """The user's callbacks for one round. The library's own assume that `num_timesteps` never starts again."""
    nested = _nested(callback, {}).values()
    prefixes = [(each, each.name_prefix) for each in nested if isinstance(each, CheckpointCallback) and round > 1]
    for saver, prefix in prefixes:
        saver.name_prefix = f"{prefix}_round{round}"
    try:
        yield as_callbacks(callback)
    finally:
        for saver, prefix in prefixes:
            saver.name_prefix = prefix
        for timer in nested:
            if isinstance(timer, EveryNTimesteps):
                timer.last_time_trigger -= timer.num_timesteps
                timer.num_timesteps = 0


def detached(callback: object) -> object:
    """Shallow copies of callbacks, without the model and the frames of training, which no pickle holds."""
    copies = {key: copy.copy(each) for key, each in _nested(callback, {}).items()}

    def copied(value: object) -> object:
        if isinstance(value, list | tuple) and type(value) in (list, tuple):
            return type(value)(map(copied, value))
        return copies.get(id(value), value)

    for twin in copies.values():
        vars(twin).pop("model", None)
        twin.locals, twin.globals = {}, {}
        vars(twin).update({name: copied(each) for name, each in vars(twin).items()})
    return copied(callback)
