"""Self-play by clipped policy gradients: a whole deep solver, for every kind of game."""

import torch
from torch import distributions, nn

from mfg_agents import Solver, one_thread


class PolicyGradient(Solver):
    @torch.random.fork_rng([])
    def __init__(self, game, rate: float = 0.003, starts=None, seed: int = 0):
        super().__init__(game, seed, starts=starts, observation="no-crowd" if starts is None else "crowd")
        self.rate, self.starts, self.policy = rate, starts, self.act
        self.is_box = not hasattr(self.action_space, "n")
        outputs = 2 * self.action_space.shape[0] if self.is_box else self.action_space.n
        torch.manual_seed(self.round_seed())
        self.net = nn.Sequential(nn.Linear(self.observation_space.shape[0], 64), nn.ReLU(), nn.Linear(64, 1 + outputs))
        self.state_dict, self.load_state_dict = self.net.state_dict, self.net.load_state_dict

    def heads(self, observations):
        out = self.net(torch.as_tensor(observations))
        if not self.is_box:
            return out[..., 0], distributions.Categorical(logits=out[..., 1:])
        low, high = (torch.tensor(each).float() for each in (self.action_space.low, self.action_space.high))
        mean, spread = out[..., 1:].sigmoid().chunk(2, dim=-1)
        normal = distributions.Normal(low + (high - low) * mean, (high - low) * (0.01 + 0.3 * spread))
        return out[..., 0], distributions.Independent(normal, 1)

    @one_thread()
    @torch.no_grad()
    def act(self, observations, rng=None):
        pi = self.heads(observations)[1]
        return rng.normal(pi.mean, pi.stddev) if self.is_box else pi.probs.double().numpy()

    @one_thread()
    @torch.random.fork_rng([])
    def play_round(self):
        torch.manual_seed(self.round_seed())
        envs = self.make_envs(self.policy, num_envs=256, players=500)
        observations, steps, playing = envs.reset()[0], [], torch.ones(256, dtype=torch.bool)
        while playing.any():  # One episode each.
            actions = self.heads(observations)[1].sample()
            following, rewards, terminated, truncated, _ = envs.step(actions.numpy())
            rewards = torch.tensor(rewards).float() * playing
            steps.append((torch.tensor(observations), actions, rewards - rewards.mean()))
            observations, playing = following, playing & ~torch.tensor(terminated | truncated)
        observations, actions, returns = map(torch.stack, zip(*steps, strict=True))
        for t in reversed(range(len(returns) - 1)):
            returns[t] += self.game.discount * returns[t + 1]
        returns /= returns.std() + 1e-8
        values, before = self.heads(observations)
        advantages, log_before = (returns - values).detach(), before.log_prob(actions).detach()
        optimizer = torch.optim.Adam(self.net.parameters(), self.rate / (1 + self.iteration / 20))
        for _ in range(8):
            values, pi = self.heads(observations)
            ratio = (pi.log_prob(actions) - log_before).exp()
            gain = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
            optimizer.zero_grad()
            ((values - returns).square() / 2 - gain).mean().backward()
            optimizer.step()
