"""Tianshou's DQN, on its own vector environment. The lines marked as glue are all that a mean field game adds.

mfg train BeachBar-v0 --agent examples/tianshou_dqn.py:TianshouDQN
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import mfg_agents  # glue
import mfg_envs  # glue


def train(make_env: Callable[[], Any], steps: int, gamma: float, seed: int) -> Net:
    """The Q-network after `steps` steps. `SubprocVectorEnv` works in place of `DummyVectorEnv`."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (Tianshou explores with the global generator.)
    env, envs = make_env(), DummyVectorEnv([make_env] * 8)
    envs.seed(seed)

    net = Net(state_shape=env.observation_space.shape, action_shape=env.action_space.n, hidden_sizes=[64, 64])
    policy = DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_training=0.5)
    algorithm = DQN(policy=policy, optim=AdamOptimizerFactory(lr=2e-3), gamma=gamma, target_update_freq=20)
    collector = Collector(algorithm, envs, VectorReplayBuffer(steps, len(envs)), exploration_noise=True)
    algorithm.run_training(
        OffPolicyTrainerParams(
            training_collector=collector,
            max_epochs=1,
            epoch_num_steps=max(steps // 80, 1) * 80,  # Whole collections, within `steps`.
            collection_step_num_env_steps=80,
            update_step_num_gradient_steps_per_sample=0.1,
            batch_size=128,
            verbose=False,
            show_progress=False,
        )
    )
    envs.close()
    return net


class TianshouDQN:  # glue
    observation = "features"  # glue

    def __init__(self, steps: int = 10_000) -> None:  # glue
        self.steps = steps  # glue

    def best_response(self, env: Any, seed: int) -> mfg_envs.Policy:  # glue
        make, rewards = mfg_agents.env_factory(env), mfg_envs.RewardStatistics()  # glue
        net = train(lambda: mfg_envs.centre_rewards(make(), rewards), self.steps, env.discount, seed)  # glue
        return mfg_agents.tabulate(env, lambda batch: net(batch)[0].argmax(dim=1))  # glue

    def state_dict(self) -> dict[str, Any]:  # glue
        return {}  # Each round starts from new weights.  # glue
