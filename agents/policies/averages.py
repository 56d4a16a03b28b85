"""The average of policies, each weighted by where its players are."""

from functools import partial
from typing import Any

import numpy as np

from mfg_agents.policies.valid import ValidPolicies
from mfg_envs._support.kernels import kernel, share_out, unrolled, unsigned
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.flows import state_flow


@kernel
def _blend(
    actions: tuple[int, ...], mass: Array, response: Policy, flow: Flow, step: float, policy: Policy, average: Flow,
    first: int, last: int,
) -> None:  # fmt: skip
    """Move `mass` by `step` towards flow · response, and read the average policy and flow off it."""
    n_actions = len(actions) or mass.shape[2]
    for node in range(unsigned(first), unsigned(last)):
        for x in range(mass.shape[1]):
            arriving, total = step * flow[node, x], 0.0
            for a in range(n_actions):
                blended = (1 - step) * mass[node, x, a] + arriving * response[node, x, a]
                mass[node, x, a] = blended
                total += blended
            if total > 1e-300:  # Below that, 1 / total may overflow.
                average[node, x], scale = total, 1 / total
                for a in range(n_actions):
                    policy[node, x, a] = mass[node, x, a] * scale
            else:
                average[node, x] = 0.0
                for a in range(n_actions):
                    policy[node, x, a] = response[node, x, a] if step == 1 else 1 / n_actions


class TableAverage:
    """Its mass is the mean of flow · policy. Where it has none the policy is uniform, or after a full step
    the response itself.
    """

    policy: Any
    flow: Flow

    def __init__(self, policy: Policy, flow: Flow, valid: ValidPolicies, legal: Array | None) -> None:
        self._is_joint = flow.ndim == 3
        self._uniform = None if legal is None else legal / legal.sum(axis=2, keepdims=True)
        self._mass, self._actions, self._valid = np.zeros(policy.shape), unrolled(policy.shape[2], policy.size), valid
        # Updated in place until it is lent: on a large game, fresh memory costs as much as the arithmetic.
        self._table, self._is_lent = np.empty(policy.shape), False
        self.add(policy, flow, 1.0)

    def add(self, response: Policy, flow: Flow, step: float) -> None:
        if self._is_lent:
            self._table, self._is_lent = np.empty(self._mass.shape), False
        response, flow = read_only(response), read_only(state_flow(flow))
        mass, table, average = self._mass, self._table, np.empty(flow.shape)
        share_out(partial(_blend, self._actions, mass, response, flow, step, table, average), len(mass), mass.size)
        if self._uniform is not None and step != 1:
            np.copyto(table, self._uniform, where=average[:, :, None] == 0)
        self._state_flow = average
        self.policy, self.flow = self._valid.add(table), mass.copy() if self._is_joint else average

    def lend_policy(self) -> Any:
        """The table itself in place of its read-only view. The next `add` then writes to a new one."""
        if self.policy in self._valid and self.policy.base is self._table:
            self.policy, self._is_lent = self._table, True
        return self.policy

    def state_dict(self) -> dict[str, Any]:
        # Where there is no mass, the policy is whatever it last was.
        return {"mass": self._mass, "idle_policy": self._table[self._state_flow == 0]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        mass, shape = state["mass"], self._mass.shape
        if mass.shape != shape:
            raise InputError(f"The run's game has (nodes, states, actions) = {mass.shape}, but this one has {shape}")
        self._mass = np.array(mass, dtype=np.float64, order="C")
        self.add(np.zeros(shape), np.zeros(shape[:2]), 0.0)  # A step of 0 reads the policy and flow off the mass.
        self._table[self._state_flow == 0] = state["idle_policy"]
