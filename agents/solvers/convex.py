"""The equilibrium of a game with logarithmic crowd aversion, as one convex program."""

import math
import os
import warnings
from typing import Any

import numpy as np

from mfg_agents.problems import as_tabular_problem
from mfg_agents.runs.result import Result
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs import uniform_policy
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, as_policy, log_density
from mfg_envs.errors import InputError, import_extra
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import fixed_dynamics, has_crowd_actions, is_stationary
from mfg_envs.game import Game

DEFAULT_MAX_CELLS = 150_000


class ConvexSolver(Solver):
    """The equilibrium of a game with logarithmic crowd aversion, as the optimum of one convex program.

    The reward must be r₀(n, x, a) − c log μ(n, x) with c ≥ 0, and the transitions must not depend on the crowd. A game
    declares that form by setting `log_aversion` to c. Let m(n, x, a) ≥ 0 be the share of players at node n who are in
    state x and take action a, and let μ(n, x) = Σₐ m(n, x, a). The program is

        maximise Σₙ wₙ [Σₓ Σₐ m(n, x, a) r₀(n, x, a) − c Σₓ μ(n, x) log μ(n, x)]

    subject to the forward equation, which is linear in m. The weight wₙ is the node's discounted probability. The
    gradient of the bracket is the game's reward, up to a constant, so the optimum is an equilibrium with the policy
    π(a | n, x) = m(n, x, a) / μ(n, x). Geist et al. (2022) describe this link between concave programs and mean field
    games.

    Round 1 solves the program with CVXPY and Clarabel, and ends the run. It needs the extra `convex`.

    Args:
        game: a finite game of that form.
        max_cells: the largest number of nodes × states × actions to accept. Time grows much faster than size.
        seed: the seed that the run records. The solver draws nothing from it.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy. It is only logged, since an interior-point method chooses its
            own start.

    Raises:
        ValueError: if the game is too large, or is not of that form, whatever it declares.

    References:
        Geist, Pérolat, Laurière, Elie, Perrin, Bachem, Munos and Pietquin (2022), *Concave Utility Reinforcement
        Learning: The Mean-Field Game Viewpoint*.
    """

    uses_model = True

    def __init__(
        self, game: Game, max_cells: int = DEFAULT_MAX_CELLS, seed: int = 0, *, initial_policy: object = None
    ) -> None:
        super().__init__(as_tabular_problem(game, "The convex solver"), seed)
        self.max_cells = as_integer("max_cells", max_cells, 1)
        self._private = _private_reward(game, self.max_cells)
        import_extra("cvxpy", "convex")
        start = as_warm_start(initial_policy)
        self.initial_policy, self.policy = start.label, self.problem.first_policy(start.policy).copy()

    def play_round(self) -> None:
        """Solve the program, take its policy, and end the run."""
        mass = _optimal_mass(self.game, self._private)
        total = mass.sum(axis=2, keepdims=True)
        self.policy = np.divide(mass, total, out=uniform_policy(self.game), where=total > 0)
        self.finished = True

    def state_dict(self) -> dict[str, Any]:
        """Return the policy, and whether the program has been solved."""
        return {"policy": self.policy, "finished": self.finished}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the policy, and whether the program has been solved.

        Args:
            state: what `state_dict` returned.
        """
        self.policy, self.finished = as_policy(state["policy"], self.game.shape), bool(state["finished"])


def solve_convex(game: Game, out: str | os.PathLike[str] | None = None, max_cells: int = DEFAULT_MAX_CELLS) -> Result:
    """Find the equilibrium of a game with logarithmic crowd aversion, by one round of `ConvexSolver`.

    Args:
        game: a finite game that sets `log_aversion`, and whose transitions do not depend on the crowd.
        out: a new folder for the run. None writes nothing.
        max_cells: the largest number of nodes × states × actions to accept.

    Returns:
        The result. `result.exploitability[-1]` is its policy's exact exploitability, and so says how accurate the
        solution is.

    Raises:
        ValueError: if the game is too large or not of that form, or Clarabel cannot solve it.
    """
    return ConvexSolver(game, max_cells).run(1, out, progress=False)


def _private_reward(game: Game, max_cells: int) -> Array:
    """The reward without the crowd's term. Refuses a game that is not of the form, whatever it declares."""
    name, aversion = type(game).__name__, game.log_aversion
    if has_crowd_actions(game) or is_stationary(game):
        reason = "reads the crowd's actions" if has_crowd_actions(game) else "has a stationary crowd"
        raise InputError(f"The convex solver works on occupancy measures of states, and {name} {reason}")
    if aversion is None or game.crowd_in_transitions:
        raise InputError(
            f"The convex solver needs a game in which the crowd enters only through −c · log μ(x), and {name} "
            + ("has transitions that depend on the crowd" if game.crowd_in_transitions else "declares no log_aversion")
        )
    if aversion < 0:
        raise InputError(f"The program is convex only if log_aversion is 0 or more; {name} has {aversion:g}")
    if (cells := math.prod(game.shape)) > max_cells:
        raise InputError(
            f"{name} is too large for the convex solver: {cells:,} cells, and the limit is {max_cells:,}. "
            "Use mirror descent, or raise max_cells."
        )
    flows = np.random.default_rng(0).dirichlet(np.ones(game.n_states), (2, game.shape[0]))
    first, second = (FrozenMDP(game, flow).reward + aversion * log_density(flow)[:, :, None] for flow in flows)
    if not np.allclose(first, second, rtol=1e-9, atol=1e-9 * (1 + aversion)):
        raise InputError(
            f"{name} declares log_aversion={aversion:g}, but its reward depends on the crowd in another way too. "
            "Correct log_aversion, or use mirror descent."
        )
    return np.broadcast_to(first, game.shape)


def _inflow(game: Game) -> Any:
    """The sparse matrix from mass on (node, state, action) to the mass that it sends to (node, state)."""
    from scipy.sparse import csr_array

    graph, dynamics = game.scenarios, fixed_dynamics(game)
    n_pairs = game.n_states * game.n_actions
    rows, columns, entries = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    for edge, (parent, child) in enumerate(zip(graph.parent, graph.child, strict=True)):
        step = dynamics.transition(edge).unshared()
        rows.append(child * game.n_states + step.successors.ravel())
        columns.append(np.repeat(parent * n_pairs + np.arange(n_pairs), step.successors.shape[1]))
        entries.append(step.probabilities.ravel() * (game.discount if game.horizon is None else graph.edge_share[edge]))
    places = (np.concatenate(rows), np.concatenate(columns))
    return csr_array((np.concatenate(entries), places), shape=(graph.n_nodes * game.n_states, graph.n_nodes * n_pairs))


def _optimal_mass(game: Game, private: Array) -> Array:
    from scipy.sparse import eye_array, kron

    cvxpy = import_extra("cvxpy", "convex")
    # Cells that no policy reaches would leave the program without an interior.
    cells = np.flatnonzero(FrozenMDP.at_own_flow(game, uniform_policy(game)).flow > 0)
    pairs = (cells[:, None] * game.n_actions + np.arange(game.n_actions)).ravel()
    is_legal = np.isfinite(private.ravel()[pairs])
    pairs = pairs[is_legal]
    source = np.zeros(game.shape[:2])
    source[0] = game.initial * (1 - game.discount if game.horizon is None else 1)
    weight = np.repeat(game.node_weight / game.node_weight.max(), game.n_states)[cells]

    # In units of the uniform density, which keeps the variables near 1.
    mass = cvxpy.Variable(len(pairs), nonneg=True)
    density = kron(eye_array(len(cells)), np.ones((1, game.n_actions)), format="csr")[:, is_legal] @ mass
    reward = np.repeat(weight, game.n_actions)[is_legal] * private.ravel()[pairs]
    problem = cvxpy.Problem(
        cvxpy.Maximize(reward @ mass + game.log_aversion * weight @ cvxpy.entr(density)),
        [density == _inflow(game)[cells][:, pairs] @ mass + game.n_states * source.ravel()[cells]],
    )
    # A solution short of the tolerance is still returned: its exploitability says how good it is.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12, accept_unknown=True)
        except cvxpy.SolverError as error:
            raise InputError(f"Clarabel could not solve this game; try mirror descent. {error}") from None
    if mass.value is None:
        raise InputError(f"Clarabel could not solve this game ({problem.status}); try mirror descent")
    solution = np.zeros(math.prod(game.shape))
    solution[pairs] = np.maximum(mass.value, 0)
    return solution.reshape(game.shape)
