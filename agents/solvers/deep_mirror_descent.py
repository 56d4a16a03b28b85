"""Deep Munchausen online mirror descent. It can be copied and changed."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import NDArray

from mfg_agents.policies.fitting import one_thread
from mfg_agents.policies.trained import TrainedNetwork
from mfg_agents.protocols import Density
from mfg_agents.solvers.solver import Solver
from mfg_envs import InputError
from mfg_envs._support.checks import as_integer, as_positive

if TYPE_CHECKING:
    from torch import Tensor

STEPS = 8192
MOST_ENVS = 512
#: The share of actions that are uniform over the legal ones.
EXPLORATION = 0.1
#: The default crowd takes this many steps for each of the learner's.
CROWD_STEPS = 2
WIDTH = 64
BATCH = 256
EPOCHS = 3
#: Round j starts at LEARNING_RATE · j^−DECAY.
LEARNING_RATE, DECAY = 0.005, 0.4
RETRACE_LAMBDA = 0.5
#: No action's log probability counts as less, so that one which was given up can come back.
LOWEST_LOG = -8.0
#: The first temperature, as a share of the spread of returns.
FIRST_TEMPERATURE = 0.7
#: The logarithm of the temperature rises by ADAPTATION · (AGREEMENT − the cosine of the policy's last two steps).
AGREEMENT, ADAPTATION = 0.6, 0.4
#: The unit of the network's level.
VALUE_SCALE = 2.0


class Rollout(NamedTuple):
    """Arrays in shape (steps, environments, ...). The first two have one more step."""

    observations: NDArray[Any]
    legal: NDArray[Any]
    actions: NDArray[Any]
    #: λ times the ratio of the action's probabilities without and with exploration, cut at 1.
    traces: NDArray[Any]
    rewards: NDArray[Any]
    #: γ, or 0 where the game ends.
    discounts: NDArray[Any]
    #: False for a step that only restarts an episode.
    played: NDArray[Any]


class DeepMirrorDescent(Solver):
    """Online mirror descent from samples, with one network in place of the sum of all rounds' Q.

    Mirror descent plays πʲ = softmax(log πʲ⁻¹ + Qʲ⁻¹ / τ), where Qʲ⁻¹ holds the values of πʲ⁻¹ in its own crowd. With p
    for πʲ⁻¹, the sum q = log p + Qʲ⁻¹ / τ solves Munchausen's equation

        q(s, a) = E[ r / τ + log p(a | s) + γ Σ p(b | s') (q(s', b) − log p(b | s')) ]

    So each round samples steps in the crowd of p, regresses the network on the right side, and plays softmax(q). The
    targets look several steps ahead, by Retrace. The network must still give p once the crowd has moved, so it sees the
    observation "no-crowd". With `starts` it sees "crowd", the crowd of the moment.

    Args:
        game: a finite game, a simulator, or a continuous game with `Discrete` actions.
        steps: the most environment steps of a round, by default 8,192. A round plays at least one episode.
        temperature: τ, in the unit of the rewards. It is 1 / `rate` of `MirrorDescent`. By default it starts from the
            spread of the first round's returns. It then falls while successive steps of the policy point the same way,
            and rises when they swing or are mostly noise.
        starts: the initial distributions that one policy must serve, as in `FictitiousPlay`. None solves the game from
            its own start.
        seed: the seed of the whole run.
        players: the size of each round's sampled crowd. By default it takes about twice `steps`.
        density: an estimator in place of that sample. `ExactDensity()` takes each flow from the model.
        discount: a simulator's discount, by default 1. A game has its own.

    Attributes:
        tau: the temperature of the next round. It is 0 until there are rewards to choose it from.
        weights: the network's matrices and biases.
        last_weights: those before the last round.
        optimizer: Adam, on `weights`.

    Raises:
        ValueError: if the actions are not `Discrete`, or the extra `deep` is not installed.

    References:
        Laurière, Perrin, Girgin, Muller, Jain, Cabannes, Piliouras, Pérolat, Élie, Pietquin and Geist (2022), *Scalable
        Deep Reinforcement Learning Algorithms for Mean Field Games*.
    """

    @one_thread()
    def __init__(
        self,
        game: object,
        steps: int | None = None,
        temperature: float | None = None,
        starts: object = None,
        seed: int = 0,
        *,
        players: int | None = None,
        density: Density | None = None,
        discount: float | None = None,
    ) -> None:
        import torch

        self._observation = "no-crowd" if starts is None else "crowd"
        super().__init__(game, seed, starts=starts, observation=self._observation, discount=discount)
        if not isinstance(self.action_space, Discrete):
            raise InputError(
                "Deep mirror descent takes a softmax over discrete actions, and this game's are a Box. Use fictitious "
                "play or self-play, with an agent such as ppo."
            )
        if players is not None and density is not None:
            raise InputError(
                "players is the sample size of the default density estimator. Give players or a density, and not both."
            )
        self.steps = STEPS if steps is None else as_integer("steps", steps, 1)
        self.temperature = None if temperature is None else as_positive("temperature", temperature)
        self.players = None if players is None else as_integer("players", players, 2)
        self.starts, self.density, self.discount = starts, density, discount
        self.tau = float(temperature or 0)

        rng = np.random.default_rng(self.round_seed())
        inputs, outputs = math.prod(self.observation_space.shape or ()), 1 + int(self.action_space.n)
        layers = [rng.normal(0, math.sqrt(1 / size), (size, WIDTH)) for size in (inputs, WIDTH)]
        layers.append(np.zeros((WIDTH, outputs)))  # So round 0 is the uniform policy.
        arrays = [each for layer in layers for each in (layer, np.zeros(layer.shape[1]))]
        self.weights = [torch.tensor(each, dtype=torch.float32, requires_grad=True) for each in arrays]
        self.optimizer = torch.optim.Adam(self.weights, fused=True)
        self.last_weights: list[Tensor] = []
        self.policy = self._frozen_policy()

    def _frozen_policy(self) -> TrainedNetwork:
        """`act` in the format that runs store. A solver with another `network` sets `self.policy = self.act`."""
        w1, b1, w2, b2, w3, b3 = (each.detach().numpy().copy() for each in self.weights)
        layers = (w1, b1), (w2, b2), (w3[:, 1:], b3[1:])
        return TrainedNetwork(layers, is_relu=True, mixes=True, is_masked=True, observation=self._observation)

    def network(
        self, observations: Tensor, legal: Tensor, weights: list[Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Give q in two parts, whose sum it is.

        Args:
            observations: a batch of observations.
            legal: which actions each allows.
            weights: those of an earlier round. By default they are the present ones.

        Returns:
            A level for each observation, and the log probabilities of softmax(q).
        """
        w1, b1, w2, b2, w3, b3 = weights or self.weights
        out = b3.addmm(b2.addmm(b1.addmm(observations, w1).relu(), w2).relu(), w3)
        return VALUE_SCALE * out[:, :1], out[:, 1:].where(legal, -1e9).log_softmax(dim=1)

    @one_thread()
    def act(self, observations: NDArray[Any], action_masks: NDArray[Any] | None = None) -> NDArray[Any]:
        """Play softmax(q).

        Args:
            observations: a batch of observations.
            action_masks: which actions each allows. None allows all.

        Returns:
            The actions' probabilities, with a row for each observation.
        """
        import torch

        legal = torch.tensor(True if action_masks is None else action_masks, dtype=torch.bool)
        with torch.no_grad():
            return self.network(torch.tensor(observations), legal)[1].double().softmax(dim=1).numpy()

    @one_thread()
    def play_round(self) -> None:
        """Sample steps in the policy's own crowd, and fit the next policy to them."""
        rng = np.random.default_rng(self.round_seed())
        rollout = self._sample(rng)
        self.tau = self.tau or FIRST_TEMPERATURE * _spread_of_returns(rollout)
        if self.tau:  # Else all rewards were alike.
            older, self.last_weights = self.last_weights, [each.detach().clone() for each in self.weights]
            self._fit(rollout, rng)
            self.policy = self._frozen_policy()
            if self.temperature is None and older:
                rise = ADAPTATION * (AGREEMENT - self._agreement(rollout, older))
                self.tau *= math.exp(min(rise, 3 / self.iteration))  # Else noise would soon freeze the policy.

    def _sample(self, rng: np.random.Generator) -> Rollout:
        graph, discount = self.game.scenarios, self.game.discount
        is_endless = graph.n_nodes == 1 and discount < 1
        length = math.ceil(5 / (1 - discount)) if is_endless else int(graph.time[-1]) + 1
        count = min(max(self.steps // length, 1), MOST_ENVS)
        passes = 3 if is_endless and getattr(self.game, "crowd_in_transitions", False) else 1
        steps_a_player = passes * (2 * length if is_endless else graph.n_nodes)
        players = self.players or max(CROWD_STEPS * self.steps // steps_a_player, 32)
        envs = self.make_envs(self.policy, count, players=None if self.density else players, density=self.density)

        observation, info = envs.reset()
        everything = np.ones((count, envs.single_action_space.n), dtype=bool)
        seen, steps = [(observation, everything & (info.get("action_mask", 1) == 1))], []
        playing, left = np.ones(count, dtype=bool), max(self.steps, length)
        while left >= count:
            p, legal, time = self.act(*seen[-1]), seen[-1][1], graph.time[envs.nodes]
            explored = (1 - EXPLORATION) * p + EXPLORATION * legal / legal.sum(axis=1, keepdims=True)
            action = (explored / rng.exponential(size=p.shape)).argmax(axis=1)
            taken = np.arange(count), action
            observation, reward, terminated, truncated, info = envs.step(action)
            seen.append((observation, everything & (info.get("action_mask", 1) == 1)))
            trace = RETRACE_LAMBDA * np.minimum(p[taken] / explored[taken], 1) * playing
            steps.append((action, trace, reward, discount * ~terminated, playing, time))
            left, playing = left - playing.sum(), ~(terminated | truncated)
        envs.close()

        observations, masks = map(np.array, zip(*seen, strict=True))
        actions, traces, rewards, discounts, played, times = map(np.array, zip(*steps, strict=True))
        # A baseline for each time changes no policy's rank, if a player who leaves early pays those that are to come.
        means = np.bincount(times[played], rewards[played], length) / np.bincount(times[played], None, length).clip(1)
        to_come = np.zeros(length)
        for t in reversed(range(length - 1)):
            to_come[t] = discount * (means[t + 1] + to_come[t + 1])
        centred = rewards - means[times] - to_come[times] * (discounts == 0)
        return Rollout(observations, masks, actions, traces, centred * played, discounts, played)

    def _fit(self, rollout: Rollout, rng: np.random.Generator) -> None:
        """Regress q on Munchausen's targets."""
        import torch

        observations, legal, actions = (torch.tensor(each).flatten(0, 1) for each in rollout[:3])
        rows, count = np.flatnonzero(rollout.played), rollout.played.shape[1]
        with torch.no_grad():
            level, log_pi = self.network(observations, legal)
        p, log_p = log_pi.exp(), log_pi.clamp(min=LOWEST_LOG)
        for epoch in range(EPOCHS):
            values = level + log_pi - log_p  # Q / τ
            expected = (p * values).sum(dim=1).view(-1, count).numpy()
            of_action = values[:-count].gather(1, actions[:, None]).view(-1, count).numpy()
            returns = rollout.rewards / self.tau + rollout.discounts * expected[1:]
            for t in reversed(range(len(returns) - 1)):
                returns[t] += rollout.discounts[t] * rollout.traces[t + 1] * (returns[t + 1] - of_action[t + 1])
            targets = torch.tensor(returns, dtype=torch.float32).view(-1, 1) + log_p.gather(1, actions[:, None])

            batches = torch.tensor(rng.permutation(rows)).tensor_split(math.ceil(len(rows) / BATCH))
            for index, batch in enumerate(batches):
                progress = (epoch + index / len(batches)) / EPOCHS
                self.optimizer.param_groups[0]["lr"] = LEARNING_RATE * self.iteration**-DECAY * (1 - progress)
                level, log_pi = self.network(observations[batch], legal[batch])
                loss = (level + log_pi.gather(1, actions[batch, None]) - targets[batch]).square().mean()
                self.optimizer.zero_grad()
                torch.autograd.backward(loss)
                self.optimizer.step()
            with torch.no_grad():
                level, log_pi = self.network(observations, legal)

    def _agreement(self, rollout: Rollout, older: list[Tensor]) -> float:
        """The cosine between the policy's last two steps, in Fisher's metric."""
        import torch

        observations, legal = (torch.tensor(each[:-1][rollout.played]) for each in rollout[:2])
        with torch.no_grad():
            roots = [
                self.network(observations, legal, each)[1].exp().sqrt()
                for each in (older, self.last_weights, self.weights)
            ]
        return float(torch.cosine_similarity((roots[1] - roots[0]).ravel(), (roots[2] - roots[1]).ravel(), dim=0))

    def metrics(self) -> dict[str, float]:
        """Log the temperature of the next round."""
        return {"temperature": self.tau}

    def state_dict(self) -> dict[str, Any]:
        """Give the temperature, the weights and Adam's moments."""
        moments = self.optimizer.state_dict()["state"].values()
        return {
            "temperature": self.tau,
            "weights": [each.detach().clone() for each in self.weights],
            "last_weights": self.last_weights,
            "moments": [{name: value.clone() for name, value in each.items()} for each in moments],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the solver from a checkpoint.

        Args:
            state: what `state_dict` returned.
        """
        self.tau, self.last_weights = state["temperature"], state["last_weights"]
        for weight, stored in zip(self.weights, state["weights"], strict=True):
            weight.detach().copy_(stored)
        moments = {
            index: {name: value.clone() for name, value in each.items()} for index, each in enumerate(state["moments"])
        }
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        self.policy = self._frozen_policy()


def _spread_of_returns(rollout: Rollout) -> float:
    """The root mean square of the centred rewards' discounted sums, from each step on."""
    returns = rollout.rewards.copy()
    for t in reversed(range(len(returns) - 1)):
        returns[t] += rollout.discounts[t] * returns[t + 1] * rollout.played[t]
    return float(np.sqrt(np.mean(returns[rollout.played] ** 2)))
