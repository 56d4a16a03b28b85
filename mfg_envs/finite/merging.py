"""What a scenario graph loses by merging paths of the common noise.

The flow at a node c is the mixture μ_c = Σₑ sₑ νₑ over the edges e into it, where νₑ is the crowd that arrives along e
and sₑ is that edge's share of the node's probability. The merged graph has the flows of the full tree if every νₑ
equals μ_c. The largest total variation ½ Σₓ |νₑ(x) − μ_c(x)| measures how far it is from that.
"""

import numpy as np

from mfg_envs.arrays import Policy, read_only, total_variation
from mfg_envs.finite.exact.induction import push
from mfg_envs.finite.mdp import FrozenMDP

#: The total variation above which the crowds of merged paths count as different.
MERGE_TOLERANCE = 0.05


def merge_difference(mdp: FrozenMDP, policy: Policy) -> tuple[float, int]:
    """How far the crowds of merged paths differ, in a game frozen at `policy`'s own flow.

    Returns the largest total variation between the crowd that arrives along one edge and the mixture at the edge's
    child, and that child. It is (0.0, 0) where no paths merge.
    """
    graph = mdp.game.scenarios
    if not graph.merges:
        return 0.0, 0
    worst = (0.0, 0)
    for edge, (node, child) in enumerate(zip(graph.parent.tolist(), graph.child.tolist(), strict=True)):
        arriving = np.zeros(mdp.game.n_states)
        push(mdp.dynamics.transition(edge), mdp.state_flow[node], read_only(policy[node]), 1.0, arriving)
        worst = max(worst, (float(total_variation(arriving, mdp.state_flow[child])), child))
    return worst
