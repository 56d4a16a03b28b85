"""A plug-in in plain PyTorch: one-step actor-critic, which uses nothing but `reset` and `step`.

mfg train BeachBar-v0 --agent examples/actor_critic.py:ActorCritic
"""

from typing import Any

import numpy as np
import torch
from torch import nn

import mfg_agents
import mfg_envs


class ActorCritic:
    observation = "features"
    num_envs = 256

    def __init__(self, steps: int = 50_000, learning_rate: float = 3e-3) -> None:
        self.steps, self.learning_rate = steps, learning_rate
        self.rewards = mfg_envs.RewardStatistics()
        self.memory: dict[str, Any] = {}

    def best_response(self, env: Any, seed: int) -> mfg_envs.Policy:
        torch.manual_seed(seed)
        env = mfg_envs.centre_rewards(env, self.rewards)
        # The outputs are a logit for each action, and last the value.
        inputs, outputs = env.single_observation_space.shape[0], env.single_action_space.n + 1
        network = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))
        optimiser = torch.optim.Adam(network.parameters(), self.learning_rate)
        if self.memory:
            network.load_state_dict(self.memory["network"])
            optimiser.load_state_dict(self.memory["optimiser"])

        seen = torch.as_tensor(env.reset(seed=seed)[0])
        running = np.ones(env.num_envs, dtype=bool)
        for _ in range(max(self.steps // env.num_envs, 1)):
            output = network(seen)
            choice = torch.distributions.Categorical(logits=output[:, :-1])
            actions = choice.sample()
            after, rewards, terminated, truncated, _ = env.step(actions.numpy())
            seen = torch.as_tensor(after)
            with torch.no_grad():
                ahead = network(seen)[:, -1] * torch.as_tensor(~terminated)
            error = torch.as_tensor(rewards) + env.unwrapped.discount * ahead - output[:, -1]
            loss = error**2 / 2 - error.detach() * choice.log_prob(actions) - 0.03 * choice.entropy()
            # The step after an episode's end only restarts it, and is no transition.
            if running.any():
                optimiser.zero_grad()
                loss[running].mean().backward()
                optimiser.step()
            running = ~(terminated | truncated)

        self.memory = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
        return mfg_agents.tabulate(env, lambda batch: network(torch.as_tensor(batch))[:, :-1].softmax(dim=1))

    def state_dict(self) -> dict[str, Any]:
        return {"memory": self.memory, "rewards": self.rewards.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.memory = state["memory"]
        self.rewards.load_state_dict(state["rewards"])
