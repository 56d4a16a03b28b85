"""DQN from TorchRL's parts. The lines marked as glue are all that a mean field game adds.

mfg train BeachBar-v0 --agent examples/torchrl_dqn.py:TorchRLDQN
"""

from typing import Any

import torch
from tensordict.nn import TensorDictSequential
from torchrl.collectors import Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, EGreedyModule, QValueActor
from torchrl.objectives import DQNLoss, SoftUpdate

import mfg_agents  # glue
import mfg_envs  # glue

FRAMES_PER_BATCH, UPDATES_PER_BATCH = 512, 20


def train(envs: Any, steps: int, gamma: float, seed: int) -> MLP:
    """The Q-network after about `steps` steps on a Gymnasium vector environment."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    env = GymWrapper(envs, categorical_action_encoding=True)
    env.set_seed(seed)

    net = MLP(env.observation_spec["observation"].shape[-1], int(envs.single_action_space.n), num_cells=[64, 64])
    policy = QValueActor(net, in_keys=["observation"], spec=env.action_spec_unbatched)
    exploration = EGreedyModule(env.action_spec, eps_init=1.0, eps_end=0.2, annealing_num_steps=steps)
    frames = max(steps // FRAMES_PER_BATCH - 1, 1) * FRAMES_PER_BATCH  # TorchRL takes some steps of its own.
    explorer = TensorDictSequential(policy, exploration)
    collector = Collector(env, explorer, frames_per_batch=FRAMES_PER_BATCH, total_frames=frames)
    buffer = ReplayBuffer(storage=LazyTensorStorage(frames), batch_size=128)
    loss = DQNLoss(policy, action_space="categorical", delay_value=True)
    loss.make_value_estimator(gamma=gamma)
    optimiser, target = torch.optim.Adam(loss.parameters(), lr=3e-3), SoftUpdate(loss, tau=0.1)

    for data in collector:
        buffer.extend(data.reshape(-1))
        exploration.step(data.numel())
        for _ in range(UPDATES_PER_BATCH):
            optimiser.zero_grad()
            loss(buffer.sample())["loss"].backward()
            optimiser.step()
            target.step()
    collector.shutdown(close_env=False)
    return net


class TorchRLDQN:  # glue
    observation, num_envs, autoreset_mode = "features", 64, "SameStep"  # glue

    def __init__(self, steps: int = 15_000) -> None:  # glue
        self.steps = steps  # glue

    def best_response(self, env: Any, seed: int) -> mfg_envs.Policy:  # glue
        net = train(mfg_envs.centre_rewards(env), self.steps, env.unwrapped.discount, seed)  # glue
        return mfg_agents.tabulate(env, lambda batch: net(torch.as_tensor(batch)).argmax(dim=1))  # glue

    def state_dict(self) -> dict[str, Any]:  # glue
        return {}  # Each round starts from new weights.  # glue
