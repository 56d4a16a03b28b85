"""A dueling head (Wang et al. 2016) for Stable-Baselines3's DQN.

Actions in these games differ little beside the value of a state. With the stock head every action has to learn
that value for itself, and the errors drown the differences.
"""

import torch
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

_ADVANTAGE_SCALE = 0.2
_FEW_ACTIONS = 8


def unit_for(n_actions: int) -> float:
    """The unit of the head's outputs, and so of the rewards that it should get.

    DQN's Huber loss treats errors above 1 as outliers, and would ignore a rare large loss such as an infection. In
    a small unit few errors are that large. With many actions each has few samples, and needs that protection more.
    """
    return 1 / 16 if n_actions <= _FEW_ACTIONS else 1.0


class DuelingHead(nn.Module):
    def __init__(self, inputs: int, actions: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, 1 + actions)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)
        # Q = value + scale · (advantage − mean advantage), as one product.
        self.mix: torch.Tensor
        advantages = _ADVANTAGE_SCALE * (torch.eye(actions) - 1 / actions)
        mix = unit_for(actions) * torch.cat([torch.ones(1, actions), advantages])
        self.register_buffer("mix", mix, persistent=False)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        return torch.mm(self.linear(hidden), self.mix)


class DuelingPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        stock = network.q_net[-1]
        assert isinstance(stock, nn.Linear)
        network.q_net[-1] = DuelingHead(stock.in_features, stock.out_features)
        return network.to(self.device)
