"""A policy that reads the crowd, found from the model by regression."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_agents.problems import as_tabular_problem
from mfg_agents.problems.many_starts import ManyStartsProblem
from mfg_agents.solvers.race import DEFAULT_TOLERANCE
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs._support.checks import as_integer, as_number, as_positive, check_cells
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import legal_actions, uniform_over_legal
from mfg_envs.game import Game
from mfg_envs.paths.bounds import FEWEST_CROWDS, MOST_CROWDS, FittedValues
from mfg_envs.paths.moments import MomentPolicy, Moments
from mfg_envs.paths.policies import as_crowd_policy
from mfg_envs.paths.samples import Step, affordable_crowds, crowds_at_nodes

#: The default limit on work.
MOST_SWEEPS = 400
# A round is this many sweeps, plus this share of those so far.
_SHORTEST_ROUND = 4
_GROWTH = 0.3
# It stops once this many sweeps, and half as many again as it had taken, have not cut the regret to this share.
_PATIENCE = 10
_PROGRESS = 0.9
# No logit falls further than this in one step, so that a huge penalty does not swamp a regression.
_LONGEST_STEP = 50.0
# The temperature is the one that would cause this share of the regret, were the policy to mix at least this much.
_SOFT_SHARE = 0.2
_LEAST_MIXING = 0.03
# The logarithm of the rate changes by this times the cosine between two steps.
_GAIN = 0.7
# The attributes that a checkpoint holds beside the policies.
_NUMBERS = ("finished", "_sweeps", "_rate", "_temperature", "_first_regret", "_lowest", "_milestone")


class MomentSolver(Solver):
    """The solver behind `solve(game, sees_crowd=True)`: mirror descent on a policy that reads the crowd's moments.

    At each node of the scenario graph, the logits of every state and action are linear in a few moments of the crowd μ.
    A sweep draws, for each node, some of the crowds that the true common noise brings there. Then it goes backward:

        Q(x, a; μ) = r(x, a, μ) + γ Σ over the edges of p · P V̂(child, x′; the next crowd)
        V̂(node, x; ·) = the regression of the policy's mean Q on the moments
        logits(node, x, a; ·) = (logits + η · the regression of Q) / (1 + η τ)

    The *regret* is what the policy's decisions lose by the optimal Q, fitted likewise. It estimates exploitability. The
    temperature τ, without which errors of the fit pile up in the logits, falls with the regret. The rate η rises while
    successive steps agree, and falls when they undo each other. The solver keeps the policy with the least regret, and
    ends the run when more sweeps no longer lower that.

    The scores that a run logs are not that estimate. They are exact where the tree of all paths is small, and otherwise
    the two bounds of `exploitability_bounds`, from paths that the solver never meets.

    Args:
        game: a finite game with a horizon.
        tolerance: it also stops once the regret is this share of the first policy's.
        max_sweeps: a limit on work. By default it is 400.
        max_seconds: a limit on time as well, after which the last scores are still taken. A run that it stops cannot be
            repeated exactly.
        initial_policy: a run of this solver on a game of the same shape, as a `Result` or a folder, to start from.
        seed: the seed of the drawn crowds.
        starts: the initial distributions that the policy must serve, as in `SelfPlay`. None is the game's own start.

    Attributes:
        uses_model: True, since it reads the game's rules.

    Raises:
        ValueError: if the game is not a finite one with a model and a horizon.

    References:
        - Krusell and Smith (1998), *Income and Wealth Heterogeneity in the Macroeconomy*.
        - Pérolat et al. (2022), *Scaling Mean Field Games by Online Mirror Descent*.
    """

    uses_model = True
    policy: MomentPolicy

    def __init__(
        self,
        game: Game,
        tolerance: float | None = DEFAULT_TOLERANCE,
        max_sweeps: int | None = None,
        max_seconds: float | None = None,
        initial_policy: object = None,
        seed: int = 0,
        starts: object = None,
    ) -> None:
        game = as_tabular_problem(game, "solve").game
        self._paths = ManyStartsProblem(game, starts, MomentPolicy.observation, as_integer("seed", seed, 0))
        super().__init__(self._paths, seed)
        self.starts = starts
        self.tolerance = as_number("tolerance", DEFAULT_TOLERANCE if tolerance is None else tolerance, 0)
        most = 2 * MOST_CROWDS if starts is not None else MOST_CROWDS if game.scenarios.merges else 1
        self._crowds = min(affordable_crowds(game, FEWEST_CROWDS, most), most)
        self.max_sweeps = MOST_SWEEPS if max_sweeps is None else as_integer("max_sweeps", max_sweeps, 1)
        self.max_seconds = None if max_seconds is None else as_positive("max_seconds", max_seconds)
        start = as_warm_start(initial_policy)
        self.initial_policy, self.policy = start.label, self._first_policy(start.policy)
        #: The policy in hand, and the one before it. `policy` is the best so far.
        self._latest = self._previous = self.policy
        self._sweeps, self._rate, self._temperature = 0, 0.0, 0.0
        self._first_regret = self._lowest = math.inf
        #: The regret, and the sweeps, when it last fell by a tenth.
        self._milestone = (math.inf, 0)

    def _first_policy(self, given: object) -> MomentPolicy:
        game, legal = self.game, legal_actions(self.game)
        legal = np.ones((1, *game.shape[1:]), bool) if legal is None else legal
        if given is not None:
            if not isinstance(given, MomentPolicy):
                raise InputError("With sees_crowd, initial_policy must be a run that was solved with sees_crowd too")
            as_crowd_policy(game, given)  # It refuses another game's.
            return given
        moments = self._moments_that_vary()
        size = moments(game.initial[None]).shape[1]
        check_cells("The policy", nodes=game.shape[0], features=size, states=game.n_states, actions=game.n_actions)
        return MomentPolicy(moments, np.zeros((game.shape[0], size, *game.shape[1:]), np.float32), legal)

    def _moments_that_vary(self) -> Moments:
        """Each costs a table. Those that no play can move, such as a mean income, are left out."""
        game, rng, moments = self.game, np.random.default_rng(0), Moments.of(self.game, self._crowds)

        def at_random(nodes: Array, crowds: Array) -> Array:
            weights = uniform_over_legal(game)[nodes] * rng.exponential(size=(len(nodes), *game.shape[1:])) ** 3
            return np.asarray(weights / weights.sum(axis=2, keepdims=True))

        layers = crowds_at_nodes(game, at_random, self._paths.draw_starts(4, rng), rng)
        spread = np.max([np.ptp(layer.crowds @ moments.polynomials, axis=0) for layer in layers], axis=0)
        return moments._replace(polynomials=moments.polynomials[:, spread > 1e-9])

    def play_round(self) -> None:
        """Take 4 sweeps plus three tenths of those so far, or fewer if the run is over."""
        deadline = time.perf_counter() + (self.max_seconds or math.inf) - self.history.last("seconds")
        rng = np.random.default_rng(self.round_seed())
        for _ in range(_SHORTEST_ROUND + int(_GROWTH * self._sweeps)):
            self._sweep(rng)
            self.finished = self._has_settled() or self._sweeps >= self.max_sweeps or time.perf_counter() >= deadline
            if self.finished:
                return

    def _sweep(self, rng: np.random.Generator) -> None:
        from scipy.special import entr

        game, policy, damping = self.game, self._latest, 1 + self._rate * self._temperature
        values, stepped = FittedValues(game, policy.moments), replace(policy, weights=policy.weights / damping)
        regret, mixing, products = 0.0, 0.0, np.zeros((2, 2))
        for layer in reversed(crowds_at_nodes(game, policy.tables, self._paths.draw_starts(self._crowds, rng), rng)):
            step = Step(game, policy.tables, layer)
            best, own = values.fit(step)
            behind = np.where(np.isfinite(own), own - own.max(axis=2)[:, :, None], 0)
            values.add_fit(stepped.weights, step, np.maximum(self._rate * behind, -_LONGEST_STEP) / damping)

            mass = game.node_weight[layer.nodes, None] * layer.crowds / self._crowds
            regret += float(np.vdot(mass, step.mean_of(best.max(axis=2, keepdims=True) - best)))
            # Times the temperature, this is what a softmax loses.
            mixing += float(np.vdot(mass, np.log(step.policy.max(axis=2)) + entr(step.policy).sum(axis=2)))
            moves = np.array([step.policy - self._previous.tables(*layer), stepped.tables(*layer) - step.policy])
            moves = (moves * np.sqrt(mass)[:, :, None]).reshape(2, -1)
            products += moves @ moves.T
        self._sweeps += 1
        self._previous, self._latest = policy, stepped
        self._keep_if_best(policy, regret)
        self._adapt(mixing, products[0, 1] / (math.sqrt(products[0, 0] * products[1, 1]) or 1))

    def _keep_if_best(self, policy: MomentPolicy, regret: float) -> None:
        if self._sweeps == 1:
            self._first_regret = regret
        if regret < self._lowest:
            self.policy, self._lowest = policy, regret
        if regret < _PROGRESS * self._milestone[0]:
            self._milestone = regret, self._sweeps

    def _adapt(self, mixing: float, agreement: float) -> None:
        """The first sweep has the rate 0, and only finds the scale of the rewards."""
        if not self._lowest:
            return
        decisions = float(self.game.node_weight.sum())
        self._temperature = _SOFT_SHARE * self._lowest / max(mixing, _LEAST_MIXING * decisions)
        rate = self._rate * math.exp(_GAIN * agreement) if self._rate else decisions / self._lowest
        self._rate = min(rate, 2 / self._temperature)

    def _has_settled(self) -> bool:
        is_stuck = self._sweeps > _PATIENCE + 1.5 * self._milestone[1]
        return is_stuck or self._lowest <= self.tolerance * self._first_regret

    def metrics(self) -> dict[str, float]:
        """Return the `sweeps` so far, the least `fitted_regret`, and the share of its sweeps that is spent."""
        progress = 1.0 if self.finished else min(self._sweeps / self.max_sweeps, 1.0)
        regret = self._lowest if self._sweeps else math.nan
        return {"sweeps": self._sweeps, "fitted_regret": regret, "progress": progress}

    def caveats(self) -> list[str]:
        """Return the game's caveats, and why the search fell short if it did."""
        if self._has_settled() or not self.finished:
            return super().caveats()
        limit = f"It reached its limit after {self._sweeps:,} sweeps, while the policy was still improving."
        return [*super().caveats(), f"{limit} Solve again with higher limits, starting from this run."]

    def state_dict(self) -> dict[str, Any]:
        """Return the best policy, the last two, and the state of the step's rules."""
        policies = {"policy": self.policy.to_tree(), "latest": self._latest.weights, "previous": self._previous.weights}
        return policies | {name.lstrip("_"): getattr(self, name) for name in _NUMBERS}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the policies, and the state of the step's rules.

        Args:
            state: what `state_dict` returned.
        """
        self.policy = MomentPolicy.from_tree(state["policy"])
        self._latest, self._previous = (replace(self.policy, weights=state[key]) for key in ("latest", "previous"))
        vars(self).update({name: state[name.lstrip("_")] for name in _NUMBERS})
