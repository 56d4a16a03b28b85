"""Where a solver's first policy may come from: a table, a result, or a run's folder."""

import hashlib
import os
from typing import NamedTuple

from mfg_agents.policies.stored import OwnPolicy
from mfg_agents.policies.trained import TrainedNetwork
from mfg_agents.runs.folder import load_run
from mfg_agents.runs.result import Result
from mfg_envs.errors import InputError
from mfg_envs.paths.moments import MomentPolicy


class WarmStart(NamedTuple):
    policy: object
    #: What `config.json` holds in its place. The policy itself is in the solver's state from round 0.
    label: str | None
    #: The rounds that it took, if it comes from a run.
    rounds: int | None = None


def as_warm_start(given: object) -> WarmStart:
    if isinstance(given, str | os.PathLike):
        given = load_run(given)
    if isinstance(getattr(given, "policy", given), OwnPolicy):
        raise InputError(
            "A solver cannot start from a policy that is your own code. To train it further, resume its run."
        )
    if getattr(given.policy if isinstance(given, Result) else given, "has_memory", False):
        raise InputError("A solver cannot start from a policy with a memory. To train it further, resume its run.")
    if not isinstance(given, Result):
        return WarmStart(given, None if given is None else "given")
    # With its digest, a sweep notices when the stored run has changed.
    arrays = getattr(given.policy, "layers", [given.policy])  # A network's weights, or one table.
    if isinstance(given.policy, TrainedNetwork):
        arrays = [each for layer in arrays for each in layer]
    digest = hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:12]
    return WarmStart(given.policy, f"a run's policy, {digest}", given.policy_round)


def sees_the_crowd(start: object) -> bool:
    """Whether a warm start is a policy of `MomentSolver`, from which only that solver can go on."""
    return isinstance(as_warm_start(start).policy, MomentPolicy)
