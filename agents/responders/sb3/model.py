"""One round's model: how it is built, how its policy is read, and what it hands to the next round's."""

import copy
import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import CombinedExtractor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.dqn.policies import DQNPolicy, MultiInputPolicy, QNetwork

from mfg_agents.responders.sb3.exploration import IN_PLACE_OF
from mfg_agents.responders.sb3.settings import GameProfile
from mfg_agents.responders.sb3.vec_env import normalisers_of
from mfg_envs._support.checks import check_cells
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError, match_name
from mfg_envs.paths.observations import numbers_in

#: Where actions span [−1, 1], the noise with which a deterministic actor explores.
_ACTION_NOISE = 0.2
#: The floor of a learned noise, in that unit.
_LEAST_NOISE = 0.05
_ADVANTAGE_SCALE = 0.2


class Plan(NamedTuple):
    """The arguments of `SB3Agent`, worked out for one environment."""

    algorithm: type[BaseAlgorithm]
    #: The names under which the table of defaults knows it.
    families: set[str]
    game: GameProfile
    steps: int
    #: The arguments of the algorithm's constructor.
    settings: dict[str, Any]
    #: The network's widths and activation, as far as the user gives none.
    default_layers: dict[str, Any]
    #: The learning rate of round j starts at j^−`decay` of its setting, and falls to the share `last_rate` of that.
    decay: float
    last_rate: float
    #: The first two rounds take this many times the `gradient_steps`.
    first_effort: int
    greedy: bool
    dueling: bool
    logit_range: float | None
    centre: bool
    callback: object
    wrap: Callable[[VecEnv], VecEnv] | None

    @property
    def duels(self) -> bool:
        """Whether the model gets a dueling head, which only DQN's standard network can."""
        standard = MultiInputPolicy if self.game.sees_image else DQNPolicy
        return self.dueling and self.algorithm.policy_aliases.get(self.settings["policy"]) is standard

    @property
    def reward_unit(self) -> float:
        return _dueling_unit(self.game.shape[2]) if self.duels else 1.0


def _dueling_unit(n_actions: int) -> float:
    """The unit of the dueling head's outputs, and so of the rewards that it should get.

    DQN's Huber loss treats errors above 1 as outliers, and would ignore a rare large loss such as an infection. In
    a small unit few errors are that large. With many actions each has few samples, and needs that protection more.
    """
    return 1 / 16 if n_actions <= 8 else 1.0


class DuelingHead(torch.nn.Module):
    """Q = value + scale · (advantage − mean advantage), after Wang et al. (2016).

    Actions in these games differ little beside the value of a state. With the stock head every action has to learn
    that value for itself, and the errors drown the differences.
    """

    mix: torch.Tensor

    def __init__(self, inputs: int, actions: int) -> None:
        super().__init__()
        self.linear = torch.nn.Linear(inputs, 1 + actions)
        torch.nn.init.zeros_(self.linear.weight)
        torch.nn.init.zeros_(self.linear.bias)
        advantages = _ADVANTAGE_SCALE * (torch.eye(actions) - 1 / actions)
        mix = _dueling_unit(actions) * torch.cat([torch.ones(1, actions), advantages])
        self.register_buffer("mix", mix, persistent=False)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        return torch.mm(self.linear(hidden), self.mix)


class DuelingPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        stock = network.q_net[-1]
        assert isinstance(stock, torch.nn.Linear)
        network.q_net[-1] = DuelingHead(stock.in_features, stock.out_features)
        return network.to(self.device)


@contextmanager
def seeded(plan: Plan, seed: int) -> Iterator[None]:
    """One torch thread, and the global generators, from which the library draws, seeded and then left as they were."""
    is_on_cpu = str(plan.settings.get("device")) == "cpu"  # Then no GPU's generator is touched, which would start CUDA.
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        with torch.random.fork_rng(devices=[] if is_on_cpu else range(torch.cuda.device_count())):
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            (torch.default_generator if is_on_cpu else torch).manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _falling_rate(start: float, last_share: float) -> Callable[[float], float]:
    """A linear schedule from `start` at the first update, which comes well into the round, to `last_share` of it."""
    first_left = None

    def rate(left: float) -> float:
        nonlocal first_left
        if first_left is None and left < 1:
            first_left = left
        share = max(left, 0) / first_left if first_left and first_left > 0 else 1
        return start * (last_share + (1 - last_share) * share)

    return rate


def build_model(plan: Plan, env: VecEnv, round: int) -> BaseAlgorithm:
    """An untrained model, with the learning rate of `round`."""
    settings = copy.deepcopy(plan.settings)
    network = settings.get("policy_kwargs") or {}
    if plan.game.kind == "many starts" and settings["policy"] == (
        "MultiInputPolicy" if plan.game.sees_image else "MlpPolicy"
    ):
        network.setdefault("activation_fn", torch.nn.ReLU)
    # The library would keep either these or its own choices for its optimiser, so they are laid over those afterwards.
    optimiser_settings = {} if "optimizer_class" in network else network.pop("optimizer_kwargs", None) or {}
    if plan.duels:
        settings["policy"] = DuelingPolicy
        if plan.game.sees_image:
            network.setdefault("features_extractor_class", CombinedExtractor)
    if plan.game.sees_image:
        kept = settings.get("buffer_size") or settings.get("n_steps", 1) * env.num_envs
        check_cells("The agent's buffer of images", steps=kept, numbers=numbers_in(env.observation_space))
    if "TD3" in plan.families:  # It explores by noise alone.
        zeros = np.zeros(plan.game.shape[2])
        settings.setdefault("action_noise", NormalActionNoise(zeros, zeros + _ACTION_NOISE))
    if round <= 2 and settings.get("gradient_steps", 0) > 0:
        settings["gradient_steps"] *= plan.first_effort
    if isinstance(rate := settings.get("learning_rate"), int | float):
        settings["learning_rate"] = _falling_rate(rate * round**-plan.decay, plan.last_rate)
    try:
        model = IN_PLACE_OF.get(plan.algorithm, plan.algorithm)(env=env, **settings)
    except (AssertionError, TypeError, ValueError, RuntimeError, NotImplementedError) as error:
        raise InputError(f"{plan.algorithm.__name__} refuses these settings: {str(error) or repr(error)}") from error
    for name, part in _parts(model).items():
        if isinstance(part, torch.optim.Optimizer) and name != "ent_coef_optimizer":
            for key, value in optimiser_settings.items():
                known = key if key in part.defaults else match_name("argument of the optimiser", key, part.defaults)
                part.param_groups[0][known] = value
    if not (settings.get("verbose") or settings.get("tensorboard_log")):  # The default makes a temporary folder.
        model.set_logger(Logger(None, []))
    return model


def predict(model: BaseAlgorithm, seen: Array, **masks: Any) -> Array:
    """For discrete actions: an actor's probabilities, a row an observation, or a Q-network's best actions."""
    network: Any = model.policy
    with torch.no_grad():
        if not hasattr(network, "get_distribution"):
            return np.asarray(model.predict(seen, deterministic=True, **masks)[0])
        distribution = network.get_distribution(network.obs_to_tensor(seen)[0], **masks).distribution
        return np.asarray(distribution.probs.cpu().numpy())


def _parts(model: BaseAlgorithm) -> dict[str, Any]:
    """All that a model learns: its weights, its optimisers, and tensors such as SAC's entropy coefficient."""
    parts = {"weights": model.policy, "optimiser": getattr(model.policy, "optimizer", None)}
    modules, tensors = model._get_torch_save_params()  # noqa: SLF001 (The library lists them nowhere else.)
    parts |= {name: attrgetter(name)(model) for name in modules + tensors if name not in ("policy", "policy.optimizer")}
    return {name: part for name, part in parts.items() if part is not None}


def _running_statistics(model: BaseAlgorithm) -> list[RunningMeanStd]:
    statistics = (vars(each).get(name) for each in normalisers_of(model.env) for name in ("ret_rms", "obs_rms"))
    by_key = (each if isinstance(each, dict) else {None: each} for each in statistics if each is not None)
    return [part for each in by_key for part in each.values()]


def learned_state(model: BaseAlgorithm) -> dict[str, Any]:
    """A copy of `_parts` and of the normalisers' statistics, in a form that a checkpoint can hold."""
    parts = _parts(model)
    state = {name: each.detach() if torch.is_tensor(each) else each.state_dict() for name, each in parts.items()}
    return copy.deepcopy(state | {"normalisers": [vars(each) for each in _running_statistics(model)]})


def load_learned_state(model: BaseAlgorithm, state: dict[str, Any]) -> None:
    state = copy.deepcopy(state)
    for name, part in _parts(model).items():
        if torch.is_tensor(part):
            part.data.copy_(state[name])
        else:
            part.load_state_dict(state[name])
    if torch.is_tensor(getattr(model, "weights", None)):  # ARS searches from a copy of its own.
        vars(model)["weights"] = torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach()
    for statistics, stored in zip(_running_statistics(model), state["normalisers"], strict=False):
        vars(statistics).update(stored)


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
