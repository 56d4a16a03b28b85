"""The policies of results that are no tables, and how each is read from a run's files."""

from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfg_agents.policies.network import PolicyNetwork, Scales
from mfg_agents.policies.trained import TrainedNetwork
from mfg_envs.arrays import Array, Batch
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows
from mfg_envs.paths.moments import MomentPolicy
from mfg_envs.policy import Actor

#: What a run can store, besides a table.
StoredNetwork: TypeAlias = PolicyNetwork | TrainedNetwork | MomentPolicy


@dataclass(frozen=True, eq=False)
class OwnPolicy(Actor):
    """A policy that fits no format, such as the user's code. A run stores only what pictures need of it."""

    observation: str
    #: 0 for a `Box`.
    n_actions: int
    #: None unless the game is continuous.
    scales: Scales | None
    #: None in a result that was read from a folder.
    given: Actor | None = None

    @property
    def actor(self) -> Actor:
        if self.given is None:
            raise InputError(
                "This run's policy cannot be stored as a plain network, so the folder holds only its solver's state. "
                "resume_run(folder) gives the result with its policy. Name your own code again there, as solver=... "
                "or agent=..., or for mfg evaluate as --solver or --agent."
            )
        return self.given

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> ArrayLike:
        return self.actor(observations, rng, action_masks=action_masks)

    def act(
        self, observations: Batch, state: Any, episode_start: Array | None, rng: np.random.Generator | None = None
    ) -> tuple[ArrayLike, Any]:
        """An actor answers for a batch, and may leave the draw of an action to its caller."""
        is_single = np.ndim(observations["own"] if isinstance(observations, dict) else observations) < 2
        if is_single and isinstance(observations, dict):
            observations = {key: part[None] for key, part in observations.items()}
        elif is_single:
            observations = np.atleast_2d(observations)
        answer, state = self.actor.act(observations, state, episode_start, rng)
        if self.n_actions and rng is not None and np.ndim(answer) == 2:
            answer = draw_rows(cumulate(np.asarray(answer, dtype=float)), rng)
        return np.asarray(answer)[0] if is_single else answer, state

    def to_tree(self) -> dict[str, Any]:
        scales = None if self.scales is None else asdict(self.scales)
        return {"is_own_code": True, "observation": self.observation, "n_actions": self.n_actions, "scales": scales}


def tree_of(policy: Actor) -> dict[str, Any] | None:
    """None for a policy that no run can store."""
    return policy.to_tree() if isinstance(policy, StoredNetwork) else None


def policy_from_tree(tree: dict[str, Any]) -> StoredNetwork | OwnPolicy:
    if "is_own_code" in tree:
        return OwnPolicy(tree["observation"], tree["n_actions"], tree["scales"] and Scales(**tree["scales"]))
    if "moments" in tree:
        return MomentPolicy.from_tree(tree)
    return TrainedNetwork.from_tree(tree) if "cells" in tree else PolicyNetwork.from_tree(tree)
