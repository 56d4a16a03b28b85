"""PPO in one file, on `gymnasium.vector`. The lines marked as glue are all that a mean field game adds.

mfg train BeachBar-v0 --agent examples/vector_ppo.py:VectorPPO
"""

from typing import Any

import torch
from torch import nn
from torch.distributions import Categorical

import mfg_agents  # glue
import mfg_envs  # glue

ROLLOUT, EPOCHS, MINIBATCHES = 16, 4, 4
GAE_LAMBDA, CLIP, ENTROPY_WEIGHT = 0.8, 0.2, 0.01


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


def train(envs: Any, steps: int, gamma: float, seed: int) -> nn.Module:
    """The actor after `steps` steps on `envs`, whose episodes restart on the step that ends them."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    inputs = envs.single_observation_space.shape[0]
    actor, critic = both = nn.ModuleList([network(inputs, envs.single_action_space.n), network(inputs, 1)])
    optimiser = torch.optim.Adam(both.parameters(), lr=3e-3)
    updates = max(steps // (ROLLOUT * envs.num_envs), 1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, updates)
    seen = torch.as_tensor(envs.reset(seed=seed)[0])

    for _ in range(updates):
        with torch.no_grad():
            rollout = []
            for _ in range(ROLLOUT):
                choice, value = Categorical(logits=actor(seen)), critic(seen)[:, 0]
                action = choice.sample()
                after, reward, terminated, truncated, info = envs.step(action.numpy())
                reached = torch.tensor(after)
                for index in truncated.nonzero()[0]:  # An episode that was cut short still had a future.
                    reached[index] = torch.as_tensor(info["final_obs"][index])
                ahead = critic(reached)[:, 0] * torch.as_tensor(~terminated)
                error = torch.as_tensor(reward).float() + gamma * ahead - value
                goes_on = torch.as_tensor(~(terminated | truncated))
                rollout.append((seen, action, choice.log_prob(action), value, error, goes_on))
                seen = torch.as_tensor(after)
            observations, actions, log_probs, values, advantages, going_on = map(
                torch.stack, zip(*rollout, strict=True)
            )
            for time in reversed(range(ROLLOUT - 1)):
                advantages[time] += gamma * GAE_LAMBDA * going_on[time] * advantages[time + 1]
        batch = [each.flatten(0, 1) for each in (observations, actions, log_probs, advantages, advantages + values)]

        for _ in range(EPOCHS):
            for rows in torch.randperm(len(batch[0])).chunk(MINIBATCHES):
                observation, action, log_prob, advantage, target = (each[rows] for each in batch)
                advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
                choice = Categorical(logits=actor(observation))
                ratio = (choice.log_prob(action) - log_prob).exp()
                gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
                loss = (critic(observation)[:, 0] - target) ** 2 / 2 - gain - ENTROPY_WEIGHT * choice.entropy()
                optimiser.zero_grad()
                loss.mean().backward()
                nn.utils.clip_grad_norm_(both.parameters(), 0.5)
                optimiser.step()
        schedule.step()
    return actor


class VectorPPO:  # glue
    observation, num_envs, autoreset_mode = "features", 64, "SameStep"  # glue

    def __init__(self, steps: int = 30_000) -> None:  # glue
        self.steps = steps  # glue

    def best_response(self, env: Any, seed: int) -> mfg_envs.Policy:  # glue
        actor = train(mfg_envs.centre_rewards(env), self.steps, env.unwrapped.discount, seed)  # glue
        return mfg_agents.tabulate(env, lambda batch: actor(torch.as_tensor(batch)).softmax(dim=1))  # glue

    def state_dict(self) -> dict[str, Any]:  # glue
        return {}  # Each round starts from new weights.  # glue
