"""One round: train a new model from the last one's memory, read its response, and remember it."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from mfg_agents.policies.fitting import one_thread
from mfg_agents.policies.tables import all_observations, as_function
from mfg_agents.responders.sb3 import model as models
from mfg_agents.responders.sb3 import vec_env
from mfg_agents.responders.sb3.callbacks import CurveRecorder, WrapCheck, in_round
from mfg_agents.responders.sb3.dueling import unit_for
from mfg_agents.responders.sb3.settings import Plan, Task, has_memory, takes_masks
from mfg_envs import RewardStatistics, centre_rewards
from mfg_envs.arrays import Array, Policy, as_policy
from mfg_envs.envs.centring import can_centre
from mfg_envs.envs.layers import AnyEnv, single_space, spec_of
from mfg_envs.envs.wrappers import observer_of, view_of
from mfg_envs.finite.masks import as_played

#: For each kind of game, what refuses a wrapper through which the trained policy could not be read.
_REQUIRE_READABLE: dict[str, Callable[..., object]] = {"table": observer_of, "paths": view_of}
Response: TypeAlias = "Policy | Callable[..., object] | _RecurrentResponse"


class Trainer:
    """Holds all that an agent has learned: the last network's memory, and the statistics of the rewards."""

    def __init__(self) -> None:
        self.round = 0
        self.curves: dict[str, list[tuple[int, float]]] = {}
        #: The maximum of the last Q-network in the game's units, where that is known.
        self.values: Array | None = None
        self._memory: dict[str, Any] | None = None
        self._statistics = RewardStatistics()

    def play_round(self, env: AnyEnv, plan: Plan, seed: int) -> tuple[BaseAlgorithm, Response]:
        """A new model after a round on `env`, and its response."""
        task, num_envs, legal = plan.task, int(getattr(env, "num_envs", 1)), None
        if task.kind.form != "particles":
            _REQUIRE_READABLE[task.kind.form](env)
            legal = spec_of(env).legal
        # Only masks that are known for every state can be used, or the response would differ from what was trained.
        masks = legal if takes_masks(plan.algorithm) else None
        masking: dict[str, Any] = {"use_masking": masks is not None} if takes_masks(plan.algorithm) else {}
        recorder, sizes = CurveRecorder(plan.steps, num_envs), _sizes(env, task, num_envs)

        with models.isolated(plan.settings.get("device", "auto")):
            training_env = self._training_env(vec_env.map_rewards(env, recorder.add_rewards), plan)
            model = self._next_model(training_env, plan, seed, sizes)
            with in_round(plan.callback, self.round) as callbacks:
                checks = [] if plan.wrap is None else [WrapCheck()]
                model.learn(plan.steps, callback=[*checks, recorder, *callbacks], **masking)
            vec_env.freeze(training_env)
            model.policy.set_training_mode(False)
            response = _response_of(model, env, plan, masks)
            memory = {"fit": sizes, **models.remember(model)}
            if models.has_logits(model) and isinstance(response, np.ndarray):
                memory["logit_range"] = models.logit_range_of(response, masks)
            elif models.has_logits(model) and plan.logit_range is not None:
                recent = vars(model)["rollout_buffer"].observations.reshape(-1, *model.observation_space.shape or ())
                memory["logit_range"] = models.logit_range_of(models.predict(model, recent), None)
            self.values = self._values_of(model, env, plan)
        self._memory, self.curves = memory, recorder.curves
        return model, as_played(response, legal) if isinstance(response, np.ndarray) and legal is not None else response

    def _training_env(self, env: AnyEnv, plan: Plan) -> VecEnv:
        if models.keeps_a_log(plan) or plan.callback is not None:  # For `info["episode"]`, in the game's units.
            env = vec_env.with_episode_returns(env)
        if plan.task.has_box_actions and "buffer_size" in plan.settings:
            # The first rounds' losses are far larger than later ones, and in their unit a critic sees no detail.
            self._statistics = RewardStatistics()
        if plan.centre and can_centre(env):
            env = centre_rewards(env, self._statistics)
        unit = _reward_unit(plan)
        return vec_env.for_model(vec_env.map_rewards(env, lambda rewards: unit * rewards), plan.wrap)

    def _next_model(self, env: VecEnv, plan: Plan, seed: int, sizes: list[int]) -> BaseAlgorithm:
        """Count the round, and start from the memory, unless that is of a network for other sizes."""
        if self._memory is not None and list(self._memory["fit"]) != sizes:
            self._memory, self.round = None, 0
        self.round += 1
        model = models.build_model(plan, env, seed, self.round)
        if self._memory is not None:
            models.recall(model, self._memory)
            models.keep_exploring(model, self._memory.get("logit_range", 0.0), plan.logit_range)
        return model

    def _values_of(self, model: BaseAlgorithm, env: AnyEnv, plan: Plan) -> Array | None:
        """Masked actions count, as they do in the model's own targets: a step takes each as the first legal one."""
        # A wrapper may change the rewards' unit.
        if plan.task.kind.form != "table" or plan.wrap is not None or not hasattr(model, "q_net"):
            return None
        if (spec := spec_of(env)).game is None:
            return None
        with torch.no_grad():
            tops = [model.q_net(model.policy.obs_to_tensor(seen)[0]).amax(1) for _, seen in all_observations(env)]
        values: Array = torch.cat(tops).cpu().double().numpy().reshape(spec.shape[:2]) / _reward_unit(plan)
        if plan.centre and can_centre(env):
            baseline = spec.game.scenarios.discounted_sum(self._statistics.mean, spec.discount)
            values = values * self._statistics.scale + baseline[:, None]
        return values

    def remembered_model(self, env: AnyEnv, plan: Plan) -> BaseAlgorithm:
        """The last network in a new model on `env`, whose rewards it leaves in the game's units."""
        assert self._memory is not None
        with models.isolated(plan.settings.get("device", "auto")):
            model = models.build_model(plan, vec_env.for_model(env, plan.wrap), 0, self.round)
        models.recall(model, self._memory)
        vec_env.freeze(models.env_of(model))
        return model

    def state_dict(self) -> dict[str, object]:
        return {"round": self.round, "memory": self._memory, "rewards": self._statistics.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.round, self._memory = int(state["round"]), state["memory"]
        self._statistics.load_state_dict(state["rewards"])
        self.curves = {}


def _sizes(env: AnyEnv, task: Task, num_envs: int) -> list[int]:
    """What a network must have been made for to train on."""
    sizes = [*task.shape, math.prod(env.observation_space.shape or ()) // num_envs]
    return [*sizes, int(task.has_box_actions)] if task.kind.form == "particles" else sizes


def _reward_unit(plan: Plan) -> float:
    return unit_for(plan.task.shape[2]) if models.duels(plan) else 1.0


class _RecurrentResponse:
    """A recurrent model without noise, on the observations and in the units of the environment that it was given."""

    def __init__(self, model: BaseAlgorithm, env: AnyEnv) -> None:
        self.policy, self._env, self._space = model.policy, models.env_of(model), single_space(env, "action")

    def predict(self, seen: Array, state: Any = None, episode_start: Array | None = None) -> tuple[Array, object]:
        with one_thread():
            actions, state = self.policy.predict(vec_env.normalised(self._env, seen), state, episode_start, True)
        return vec_env.in_game_units(self._space, actions), state


def _response_of(model: BaseAlgorithm, env: AnyEnv, plan: Plan, masks: Array | None) -> Response:
    """The model's policy, in the form that this kind of game takes. Without `masks`, masked actions may be played."""
    training_env = models.env_of(model)
    if has_memory(plan.algorithm):
        return _RecurrentResponse(model, env)
    if plan.task.kind.form == "particles":
        space = single_space(env, "action")
        return lambda seen: vec_env.in_game_units(
            space, models.best_actions(model, vec_env.normalised(training_env, seen))
        )

    def predict(seen: Array, **masks: Array) -> Array:
        return models.predict(model, vec_env.normalised(training_env, seen), **masks)

    if plan.task.kind.form == "paths":
        return as_function(env, predict, takes_masks=masks is not None)
    shape = spec_of(env).shape
    rows, done = np.zeros((shape[0] * shape[1], shape[2])), 0
    for count, seen in all_observations(env):
        cells, done = np.arange(done, done + count), done + count
        masking = {} if masks is None else {"action_masks": np.broadcast_to(masks, shape)[np.divmod(cells, shape[1])]}
        if (chosen := predict(seen, **masking)).ndim == 1:
            rows[cells, chosen] = 1
        else:
            rows[cells] = chosen
    return as_policy(rows.reshape(shape), shape, "The network's probabilities").copy()


def untrained_model(env: AnyEnv, plan: Plan) -> BaseAlgorithm:
    with models.isolated(plan.settings.get("device", "auto")):
        return models.build_model(plan, vec_env.for_model(env, None), seed=0, round=1)
