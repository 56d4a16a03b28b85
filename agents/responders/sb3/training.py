"""One round: train a new model from what the last one learned, and read its response."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, ConvertCallback, EveryNTimesteps

from mfg_agents.policies.fitting import one_thread
from mfg_agents.policies.tables import all_observations, as_function, table_of
from mfg_agents.responders.sb3 import model as models
from mfg_agents.responders.sb3 import vec_env
from mfg_agents.responders.sb3.export import exported
from mfg_agents.responders.sb3.model import Plan
from mfg_agents.responders.sb3.recentring import Recentring
from mfg_envs import RewardStatistics, centre_rewards
from mfg_envs.arrays import Array
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.layers import AnyEnv, single_space, spec_of
from mfg_envs.envs.wrappers import observer_of
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import as_played
from mfg_envs.paths.observations import numbers_in

_POINTS_A_CURVE = 16


class Trainer:
    """Holds all that an agent has learned: the last network's state, and the statistics of the rewards."""

    def __init__(self) -> None:
        self.round = 0
        self.curves: dict[str, list[tuple[int, float]]] = {}
        self._learned: dict[str, Any] | None = None
        self._rewards = RewardStatistics()

    def play_round(self, env: AnyEnv, plan: Plan, seed: int) -> tuple[BaseAlgorithm, object]:
        """A new model after a round on `env`, and its response."""
        takes_masks = "MaskablePPO" in plan.families
        legal = None if plan.game.is_continuous else spec_of(env).legal
        # Only masks that are known for every state can be used, or the response would differ from what was trained.
        masks = legal if takes_masks else None
        masking: dict[str, Any] = {"use_masking": masks is not None} if takes_masks else {}
        if env is not env.unwrapped and plan.game.kind in ("finite", "self-play"):
            observer_of(env)  # It refuses the wrappers that would hide the policy, before any step is spent.
        if self._learned is not None and list(self._learned["fit"]) != _sizes(env, plan):
            self._learned, self.round = None, 0

        recorder = _Recorder(plan.steps, getattr(env, "num_envs", 1))
        with models.seeded(plan, seed):
            scaled_env, listeners = self._with_scaled_rewards(env, plan, recorder)
            training_env = vec_env.for_model(scaled_env, plan.wrap)
            training_env.seed(seed)
            training_env.action_space.seed(seed)
            model = models.build_model(plan, training_env, self.round + 1)
            self.round += 1
            if self._learned is not None:
                models.load_learned_state(model, self._learned)
                models.keep_exploring(model, self._learned["logit_range"], plan.logit_range)
            checks = [] if plan.wrap is None else [vec_env.WrapCheck()]
            with _in_round(as_callbacks(plan.callback), self.round) as callbacks:
                model.learn(plan.steps, callback=[*checks, *listeners, *callbacks], **masking)
            vec_env.freeze(training_env)
            model.policy.set_training_mode(False)
            response = _response_of(model, env, plan, masks)
            logit_range = _logit_range(model, plan, response, masks)
        form = {"fit": _sizes(env, plan), "default_layers": plan.default_layers}
        self._learned = {**form, "logit_range": logit_range, **models.learned_state(model)}
        self.curves = recorder.curves
        if not isinstance(response, np.ndarray):
            return model, response
        table = as_played(response, legal)
        return model, np.eye(table.shape[2])[table.argmax(axis=2)] if plan.greedy else table

    def default_layers(self, shape: tuple[int, ...]) -> dict[str, Any] | None:
        """The plan's with which the last network was made, if that was for a game of this shape."""
        if self._learned is None or tuple(self._learned["fit"][: len(shape)]) != shape:
            return None
        return dict(self._learned["default_layers"])

    def _with_scaled_rewards(self, env: AnyEnv, plan: Plan, recorder: "_Recorder") -> tuple[AnyEnv, list[BaseCallback]]:
        """The environment to train on, and the callbacks that read its rewards before they are scaled."""
        listeners: list[BaseCallback] = [recorder]
        env, unit = vec_env.map_rewards(env, recorder.add_rewards), plan.reward_unit
        if replays_a_box := plan.game.has_box_actions and "buffer_size" in plan.settings:
            # The first rounds' losses are far larger than later ones, and in their unit a critic sees no detail.
            self._rewards = RewardStatistics()
        if plan.centre and isinstance(inner := env.unwrapped, GameEnv):
            if replays_a_box and plan.wrap is None:  # A wrapper may change the rewards, and that must not be undone.
                listeners.append(recentring := Recentring(inner.episodes))
                env = vec_env.map_rewards(env, recentring.add_rewards)
            env = centre_rewards(env, self._rewards)
        return vec_env.map_rewards(env, lambda rewards: unit * rewards), listeners

    def values(self, model: Any, env: AnyEnv, plan: Plan) -> Array | None:
        """Masked actions count, as they do in the model's own targets: a step takes each as the first legal one."""
        has_table = issubclass(plan.algorithm, DQN) and plan.game.kind in ("finite", "self-play")
        # A wrapper may change the rewards' unit.
        if not has_table or plan.wrap is not None or (spec := spec_of(env)).game is None:
            return None
        if model is None or self._learned is None or list(self._learned["fit"]) != _sizes(env, plan):
            return np.zeros(spec.shape[:2])
        with one_thread(), torch.no_grad():
            tops = [model.q_net(model.policy.obs_to_tensor(seen)[0]).amax(1) for _, seen in all_observations(env)]
        values: Array = torch.cat(tops).cpu().double().numpy().reshape(spec.shape[:2]) / plan.reward_unit
        if plan.centre:
            baseline = spec.game.scenarios.discounted_sum(self._rewards.mean, spec.discount)
            values = values * self._rewards.scale + baseline[:, None]
        return values

    def last_model(self, env: AnyEnv, plan: Plan) -> BaseAlgorithm:
        """The last network, if there is one, in a new model on `env`, whose rewards it leaves in the game's units."""
        with models.seeded(plan, 0):
            model = models.build_model(plan, vec_env.for_model(env, plan.wrap), max(self.round, 1))
        if self._learned is not None:
            models.load_learned_state(model, self._learned)
        vec_env.freeze(model.env)
        return model

    def state_dict(self) -> dict[str, object]:
        return {"round": self.round, "memory": self._learned, "rewards": self._rewards.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.round, self._learned, self.curves = int(state["round"]), state["memory"], {}
        self._rewards.load_state_dict(state["rewards"])


def _sizes(env: AnyEnv, plan: Plan) -> list[int]:
    """What a network must have been made for to serve on `env`."""
    sizes = [*plan.game.shape, numbers_in(single_space(env, "observation"))]
    return [*sizes, int(plan.game.has_box_actions)] if plan.game.is_continuous else sizes


class NetworkResponse:
    """A model without noise, on the observations and in the units of the environment that it was given."""

    def __init__(self, model: BaseAlgorithm, env: AnyEnv, mixes: bool) -> None:
        self.policy, self.normalisers = model.policy, vec_env.normalisers_of(model.env)
        self._action_space = single_space(env, "action")
        #: The same network in the format that runs store, or None if that cannot hold it.
        self.exported = exported(self.policy, self.normalisers, self._action_space, mixes)

    def predict(self, seen: Array, state: Any = None, episode_start: Array | None = None) -> tuple[Array, object]:
        with one_thread():
            actions, state = self.policy.predict(vec_env.normalised(self.normalisers, seen), state, episode_start, True)
        return vec_env.in_game_units(self._action_space, actions), state


def _response_of(model: BaseAlgorithm, env: AnyEnv, plan: Plan, masks: Array | None) -> object:
    """The model's policy, in the form that this kind of game takes. Without `masks`, masked actions may be played."""
    normalisers = vec_env.normalisers_of(model.env)

    def predict(seen: Array, **masks: Array) -> Array:
        return models.predict(model, vec_env.normalised(normalisers, seen), **masks)

    has_memory = "RecurrentPPO" in plan.families
    if plan.game.kind in ("finite", "self-play") and not has_memory:
        return table_of(env, predict, masks, "The network's probabilities").copy()
    response = NetworkResponse(model, env, mixes=not plan.game.is_continuous)
    if has_memory:
        return response
    if plan.game.is_continuous:
        return response.exported or (lambda seen: response.predict(seen)[0])
    function = as_function(env, one_thread()(predict), takes_masks=masks is not None)
    if response.exported is None or env is not env.unwrapped:
        return function
    return replace(response.exported, observation=function.observation)


def _logit_range(model: Any, plan: Plan, response: object, masks: Array | None) -> float:
    """The largest difference between two legal actions' logits: in a table, or else over the last rollout.

    It is 0 unless the policy is the softmax of a linear layer, as an actor-critic's is, of the observation alone.
    """
    is_actor = hasattr(model.policy, "get_distribution") and "RecurrentPPO" not in plan.families
    if not is_actor or plan.game.has_box_actions or plan.logit_range is None:
        return 0.0
    if not isinstance(response, np.ndarray):
        recent, space = model.rollout_buffer.observations, model.observation_space
        if isinstance(recent, dict):
            recent = {key: part.reshape(-1, *space[key].shape) for key, part in recent.items()}
        else:
            recent = recent.reshape(-1, *space.shape)
        response, masks = models.predict(model, recent), None
    least = response.min(axis=-1, initial=np.inf, where=True if masks is None else masks)
    return float(np.log((response.max(axis=-1) / np.maximum(least, np.finfo(np.float32).tiny)).max()))


class _Recorder(BaseCallback):
    """Keeps evenly spaced points of each loss that the algorithm logs, and of the episodes' mean return.

    It also reports each episode in `info["episode"]`, as a `Monitor` would, but in the game's units.
    """

    def __init__(self, steps: int, num_envs: int) -> None:
        super().__init__()
        self.curves: dict[str, list[tuple[int, float]]] = {}
        self._steps, self._points = steps, 0
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, dtype=np.int64)
        #: The returns of the episodes that ended since the last point.
        self._finished: list[float] = []

    def add_rewards(self, rewards: Array) -> Array:
        """The environment passes its rewards through here, before they are scaled."""
        self._returns += rewards
        self._lengths += 1
        return rewards

    def _on_step(self) -> bool:
        if len(ended := np.flatnonzero(self.locals.get("dones", ()))):
            returns, lengths = self._returns[ended].tolist(), self._lengths[ended].tolist()
            for index, earned, length in zip(ended.tolist(), returns, lengths, strict=True):
                self.locals["infos"][index]["episode"] = {"r": earned, "l": length}
            self._finished += returns
            self._returns[ended] = self._lengths[ended] = 0
        return True

    def _on_rollout_start(self) -> None:
        # The model has just trained, and its logger still holds the losses.
        if (due := self.model.num_timesteps * _POINTS_A_CURVE // self._steps) > self._points:
            self._points = due
            self._record()

    def _on_training_end(self) -> None:
        self._record()

    def _record(self) -> None:
        logged = self.logger.name_to_value
        values = {name: value for name, value in logged.items() if name.startswith("train/") and "loss" in name}
        if self._finished:
            values["train/episode_return"], self._finished = float(np.mean(self._finished)), []
        for name, value in values.items():
            if math.isfinite(value):
                self.curves.setdefault(name, []).append((self.model.num_timesteps, float(value)))


def as_callbacks(callback: object) -> list[BaseCallback]:
    """The user may give no callback, one, or several, and a function for any of them."""
    if isinstance(callback, list | tuple | None):
        return [each for given in callback or () for each in as_callbacks(given)]
    if isinstance(callback, type):
        raise InputError(f"callback must be an object, not a class: write {callback.__name__}()")
    if isinstance(callback, BaseCallback):
        return [callback]
    if not callable(callback):
        raise InputError(f"callback must be a Stable-Baselines3 callback or a list of them; got {callback!r}")
    return [ConvertCallback(callback)]


@contextmanager
def _in_round(callbacks: list[BaseCallback], round: int) -> Iterator[list[BaseCallback]]:
    """The user's callbacks for one round. The library's own assume that `num_timesteps` never starts again."""
    nested: list[Any] = list(callbacks)
    for each in nested:  # It grows by the members of each `CallbackList`, and the child of each `EventCallback`.
        nested += [inner for inner in (*getattr(each, "callbacks", ()), getattr(each, "callback", None)) if inner]
    prefixes = {each: each.name_prefix for each in nested if isinstance(each, CheckpointCallback) and round > 1}
    for saver, prefix in prefixes.items():
        saver.name_prefix = f"{prefix}_round{round}"
    try:
        yield callbacks
    finally:
        for saver, prefix in prefixes.items():
            saver.name_prefix = prefix
        for timer in nested:
            if isinstance(timer, EveryNTimesteps):
                timer.last_time_trigger -= timer.num_timesteps
                timer.num_timesteps = 0
