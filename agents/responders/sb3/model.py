"""One round's model: how it is built, how its policy is read, and what it hands to the next round's."""

import copy
import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import QRDQN
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.crossq.policies import CrossQPolicy
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.dqn.policies import DQNPolicy

from mfg_agents.policies.fitting import one_thread
from mfg_agents.responders.sb3.dueling import DuelingPolicy
from mfg_agents.responders.sb3.settings import Plan, has_memory, with_classes
from mfg_agents.responders.sb3.vec_env import normalisers_of
from mfg_envs._support.arguments import parameters_of
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

#: Where actions span [−1, 1]: the noise with which a deterministic actor explores, and the floor of a learned one.
_ACTION_NOISE, _LEAST_NOISE = 0.2, 0.05


@contextmanager
def isolated(device: object) -> Iterator[None]:
    """One torch thread, and the global generators, from which the library draws, left as they were."""
    # Reading a GPU's generator starts CUDA, which a model on the CPU must not do.
    gpus = [] if str(device) == "cpu" else list(range(torch.cuda.device_count()))
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with one_thread(), torch.random.fork_rng(devices=gpus):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@cache
def _seeding_only_its_device(algorithm: type[BaseAlgorithm]) -> Callable[..., BaseAlgorithm]:
    """A subclass of `algorithm` that, on the CPU, seeds no GPU. The library's `torch.manual_seed` seeds them all."""
    if algorithm.set_random_seed is not BaseAlgorithm.set_random_seed:
        return algorithm

    def set_random_seed(model: BaseAlgorithm, seed: int | None = None) -> None:
        if seed is None or model.device.type != "cpu":
            algorithm.set_random_seed(model, seed)
            return
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        model.action_space.seed(seed)
        if model.env is not None:
            model.env.seed(seed)

    return type(algorithm.__name__, (algorithm,), {"set_random_seed": set_random_seed})


def duels(plan: Plan) -> bool:
    """Whether the model gets a dueling head, which only DQN's standard network can."""
    return plan.dueling and plan.algorithm.policy_aliases.get(plan.settings["policy"]) is DQNPolicy


def keeps_a_log(plan: Plan) -> bool:
    return bool(plan.settings.get("verbose") or plan.settings.get("tensorboard_log"))


def _optimiser(plan: Plan, network: dict[str, Any]) -> dict[str, object]:
    """The optimiser that the library would choose, with the given `optimizer_kwargs` laid over its own.

    Left to itself, it keeps only one of the two sets of arguments.
    """
    values = {name: each.default for name, each in parameters_of(plan.algorithm).items()} | plan.settings
    policy = plan.algorithm.policy_aliases.get(values["policy"], values["policy"])
    optimiser, is_named = network.get("optimizer_class", torch.optim.Adam), "optimizer_class" in network
    own: dict[str, object]
    if issubclass(plan.algorithm, QRDQN) and not is_named:
        own = {"eps": 0.01 / values.get("batch_size", 32)}
    elif values.get("use_rms_prop") and not is_named:
        optimiser, own = torch.optim.RMSprop, {"alpha": 0.99, "eps": values.get("rms_prop_eps", 1e-5)}
    elif plan.revision == 1 or not isinstance(policy, type):
        return {}
    elif issubclass(policy, ActorCriticPolicy | MaskableActorCriticPolicy) and optimiser is torch.optim.Adam:
        own = {"eps": 1e-5}
    elif issubclass(policy, CrossQPolicy) and optimiser in (torch.optim.Adam, torch.optim.AdamW):
        own = {"betas": (0.5, 0.999)}
    else:
        return {}
    return {"optimizer_class": optimiser, "optimizer_kwargs": own | (network["optimizer_kwargs"] or {})}


def _steps_before_training(model: BaseAlgorithm) -> int:
    """The steps that a model takes up to its first update. A rollout of whole episodes counts as one step."""
    if hasattr(model, "train_freq"):
        every, unit = model.train_freq
        rollout: int = model.n_envs * (every if unit.value == "step" else 1)
        return rollout * (int(vars(model)["learning_starts"]) // rollout + 1)
    return model.n_envs * int(getattr(model, "n_steps", 0))


def _falling_rate(start: float, last_share: float, first_left: float) -> Callable[[float], float]:
    """A schedule from `start`, when the share `first_left` of the round is left, to `last_share` of it at the end."""

    def rate(left: float) -> float:
        share = min(max(left, 0) / first_left, 1) if first_left > 0 else 1
        return start * (last_share + (1 - last_share) * share)

    return rate


def build_model(plan: Plan, env: VecEnv, seed: int, round: int) -> BaseAlgorithm:
    """An untrained model, with the learning rate of `round`."""
    kind, settings = plan.task.kind, dict(plan.settings)
    if kind.activation and settings["policy"] == "MlpPolicy" and "policy_kwargs" in settings:
        settings["policy_kwargs"] = {"activation_fn": kind.activation, **settings["policy_kwargs"]}
    settings = with_classes(settings)
    if "optimizer_kwargs" in (network := settings.get("policy_kwargs") or {}):
        network.update(_optimiser(plan, network))
    if duels(plan):
        settings["policy"] = DuelingPolicy
    if issubclass(plan.algorithm, TD3) and "action_noise" not in settings:  # It explores by noise alone.
        zeros = np.zeros(env.action_space.shape or ())
        settings["action_noise"] = NormalActionNoise(zeros, zeros + _ACTION_NOISE)
    try:
        model = _seeding_only_its_device(plan.algorithm)(env=env, seed=seed % 2**32, **settings)
    except (AssertionError, TypeError, ValueError, RuntimeError, NotImplementedError) as error:
        raise InputError(f"{plan.algorithm.__name__} refuses these settings: {str(error) or repr(error)}") from error
    if isinstance(rate := settings.get("learning_rate"), int | float):
        # The library counts a rollout as done before it learns from it, so the first update is well into the round.
        first_left = 1 - _steps_before_training(model) / plan.steps if plan.revision > 1 else 1
        model.learning_rate = _falling_rate(rate * round ** (-plan.decay * kind.decay), kind.last_rate, first_left)
        model._setup_lr_schedule()
    if not keeps_a_log(plan):  # Its default logger makes a folder in the temporary directory.
        model.set_logger(Logger(None, []))
    return model


def has_logits(model: BaseAlgorithm) -> bool:
    """Whether the policy is the softmax of a linear layer, as an actor-critic's is, of the observation alone."""
    head = None if has_memory(type(model)) else getattr(model.policy, "action_net", None)
    is_discrete = isinstance(model.action_space, spaces.Discrete)
    return is_discrete and hasattr(model.policy, "get_distribution") and isinstance(head, torch.nn.Linear)


def predict(model: BaseAlgorithm, seen: Array, **masks: Array) -> Array:
    """For discrete actions: an actor's probabilities, a row an observation, or any other's `best_actions`."""
    network: Any = model.policy
    with one_thread(), torch.no_grad():
        if not hasattr(network, "get_distribution"):
            return best_actions(model, seen, **masks)
        distribution = network.get_distribution(network.obs_to_tensor(seen)[0], **masks).distribution
        return np.asarray(distribution.probs.cpu().numpy())


def best_actions(model: BaseAlgorithm, seen: Array, **masks: Any) -> Array:
    with one_thread():
        return np.asarray(model.predict(seen, deterministic=True, **masks)[0])


def logit_range_of(probabilities: Array, legal: Array | None) -> float:
    """The largest difference between the logits of two actions in one state. With `legal`, of two legal ones."""
    least = probabilities.min(axis=-1, initial=np.inf, where=True if legal is None else legal)
    least = np.maximum(least, np.finfo(np.float32).tiny)
    return float(np.log((probabilities.max(axis=-1) / least).max()))


def _parts(model: BaseAlgorithm) -> dict[str, torch.nn.Module | torch.optim.Optimizer]:
    parts = {"weights": model.policy, "optimiser": getattr(model.policy, "optimizer", None)}
    # Such as SAC's optimisers of the actor, the critics and the entropy coefficient.
    others = [name for name in model._get_torch_save_params()[0] if name not in ("policy", "policy.optimizer")]
    parts |= {name: attrgetter(name)(model) for name in others}
    return {name: part for name, part in parts.items() if part is not None}


def _variables(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    """Tensors outside the policy, such as SAC's entropy coefficient."""
    return {name: attrgetter(name)(model) for name in model._get_torch_save_params()[1]}


def _running_statistics(model: BaseAlgorithm) -> Iterator[RunningMeanStd]:
    for normaliser in normalisers_of(env_of(model)):
        yield normaliser.ret_rms
        observations = vars(normaliser).get("obs_rms", {})
        yield from observations.values() if isinstance(observations, dict) else [observations]


def env_of(model: BaseAlgorithm) -> VecEnv:
    assert model.env is not None
    return model.env


def remember(model: BaseAlgorithm) -> dict[str, object]:
    """The weights, the optimisers' state and the normalisers' statistics, in a form that a checkpoint can hold."""
    memory: dict[str, object] = {name: copy.deepcopy(part.state_dict()) for name, part in _parts(model).items()}
    memory |= {name: tensor.detach().clone() for name, tensor in _variables(model).items()}
    return memory | {"normalisers": [copy.deepcopy(vars(each)) for each in _running_statistics(model)]}


def recall(model: BaseAlgorithm, memory: dict[str, Any]) -> None:
    for name, part in _parts(model).items():
        part.load_state_dict(copy.deepcopy(memory[name]))
    for name, tensor in _variables(model).items():
        tensor.data.copy_(memory[name])
    if isinstance(getattr(model, "weights", None), torch.Tensor):  # ARS searches from a copy of its own.
        vars(model)["weights"] = torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach()
    for statistics, stored in zip(_running_statistics(model), memory.get("normalisers", []), strict=False):
        statistics.mean, statistics.var = np.array(stored["mean"]), np.array(stored["var"])
        statistics.count = stored["count"]


def keep_exploring(model: BaseAlgorithm, logit_range: float, limit: float | None) -> None:
    """Raise an actor's learned noise to a floor, or scale its logits down from `logit_range` to `limit`.

    A policy that is sure of an action samples no other and has almost no gradient, so it would not notice that the
    flow has made another one best. The order of the actions stays as it is in every state.
    """
    network: Any = model.policy
    if getattr(network, "log_std", None) is not None and not model.use_sde:
        network.log_std.data.clamp_(min=min(math.log(_LEAST_NOISE), network.log_std_init))
    if limit is not None and logit_range > limit:
        for weights in network.action_net.parameters():
            weights.data.mul_(limit / logit_range)
