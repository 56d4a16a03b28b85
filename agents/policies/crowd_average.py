"""The average of responses that see the crowd: one network, fitted again each round on that round's starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfg_agents.policies.crowd_network import CrowdNetwork
from mfg_envs.arrays import Flow, Policy
from mfg_envs.envs.crowd_paths import CrowdPaths
from mfg_envs.errors import InputError
from mfg_envs.paths.observations import CrowdObserver

_STREAM = (1, 0)
# The share of the fit that goes evenly to the states, so that the network also acts where few are.
_EVEN_SHARE = 0.2


class ResponseOnPaths(NamedTuple):
    """A response as a table over the paths that it was trained against, and where its players go on them."""

    paths: CrowdPaths
    policy: Policy
    flow: Flow


class CrowdAverage:
    """On each path, the response's mass is mixed in with its weight. The network is fitted to that mixture's policy,
    given that mixture's crowd.

    With the weight 1 it is fitted to the response as it saw the old crowd, and so copies the agent's own function.
    """

    def __init__(
        self, policy: CrowdNetwork, observer: CrowdObserver, own_flow: Callable[[CrowdNetwork], Flow], seed: int
    ) -> None:
        self.policy, self.additions = policy, 0
        self._observer, self._own_flow, self._seed = observer, own_flow, seed

    @property
    def flow(self) -> Flow:
        """The network's own flow from the game's own start."""
        return self._own_flow(self.policy)

    def add(self, response: Any, flow: ResponseOnPaths, step: float) -> None:
        paths = flow.paths
        if step == 1:
            crowd = (paths.flow + flow.flow) / 2  # Here it only says which states matter in the fit.
            target, observations = flow.policy, paths.observations(self._observer)
        else:
            crowd = (1 - step) * paths.flow + step * flow.flow
            share = np.divide(step * flow.flow, crowd, out=np.full(crowd.shape, step), where=crowd > 0)[:, :, None]
            target = (1 - share) * paths.policy + share * flow.policy
            observations = self._observer.everywhere(paths.forest.node, crowd)
        is_reached = crowd > 0
        weight = (1 - _EVEN_SHARE) * crowd + _EVEN_SHARE * is_reached / is_reached.sum(axis=1, keepdims=True)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(*_STREAM, self.additions)))
        self.policy = self.policy.fitted(observations, target, weight, rng)
        self.additions += 1

    def lend_policy(self) -> CrowdNetwork:
        return self.policy

    def state_dict(self) -> dict[str, Any]:
        return {"network": self.policy.layers, "additions": self.additions}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if [each.shape for each in state["network"]] != [each.shape for each in self.policy.layers]:
            raise InputError("The run's game has other observations or actions than this one")
        self.policy, self.additions = CrowdNetwork(state["network"], self.policy.observation), int(state["additions"])
