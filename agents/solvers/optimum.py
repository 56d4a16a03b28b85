"""The policy that is best for the crowd as a whole, and the tolls that make it an equilibrium."""

import math
import os
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfg_agents.problems import as_tabular_problem
from mfg_agents.problems.merged_paths import fails_on_true_paths
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json
from mfg_agents.scoring import Scoring
from mfg_agents.solvers.race import Race, chosen_tolerance, default_sweeps, goal_text
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.stepper import random_policy, reward_variation, rewards_tie
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs import Game, uniform_policy
from mfg_envs._support.checks import as_integer, as_positive
from mfg_envs.arrays import Array, Policy
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.welfare import FINEST_STEP, require_tolls, tolls_at, welfare_of

# No logit falls this far below a state's highest, so an action that was dropped can come back.
_LEAST_LOGIT = -25.0
# The steps that L-BFGS remembers, the most that one climb takes, and how often it halves one that does not gain.
_MEMORY = 12
_MOST_STEPS = 1000
_HALVINGS = 30
# The error of a welfare, as a share of it.
_ROUNDING = 1e-14
# A climb that cannot beat the best one ends at this relative exploitability.
_ROUGH = 1e-3
# At the top, a probability under one of these is tried at 0.
_SNAPS = (0.5, 1e-2, 1e-5)
# The longest finite difference, as a share of the crowd.
_LONGEST_STEP = 0.02
# The points of one line may fall in step with the rounding, and so hide it.
_NOISE_LINES = 4
_LINE_LENGTHS, _LINE_POINTS = (0.003, 0.05, 0.6), 24
# Noise above this share of the rewards' variation leaves too few digits for the tolls to certify anything.
_MOST_NOISE = 1e-5


class _Point(NamedTuple):
    policy: Policy
    welfare: float
    tolls: Array
    #: These two are in the tolled game.
    exploitability: float
    advantage: Array
    #: What each decision weighs in the welfare.
    weight: Array


def _welfare_noise(game: Game, seed: int) -> float:
    """How far rounding in the rules moves welfare: high differences along a short line leave nothing else.

    The method is from Moré and Wild (2011), *Estimating Computational Noise*. The median passes over a kink.
    """
    uniform = uniform_policy(game)
    direction = random_policy(uniform, seed) - uniform
    for length in _LINE_LENGTHS:  # Rewards that are rounded to a few places stand still along a short line.
        welfares, moved, reward = [], [], None
        for share in np.linspace(0.3, 0.3 + length, _LINE_POINTS):
            mdp = FrozenMDP.at_own_flow(game, policy := uniform + share * direction)
            welfares.append(welfare_of(mdp, policy))
            moved.append(reward is not None and not np.array_equal(mdp.reward, reward))
            reward = mdp.reward
        differences = np.abs(np.diff(welfares, 6)) / math.sqrt(math.comb(12, 6))
        if (np.diff(np.array(moved, int), 2) == -2).any():  # A stair: they move at one point, and not beside it.
            return float(differences.max())
        if length == _LINE_LENGTHS[0] or any(moved):
            noise = float(np.median(differences))
        if any(moved):
            break
    return noise


def _direction(point: _Point, memory: list[tuple[Array, Array]], scale: float) -> Array:
    """L-BFGS in Fisher's metric at `point`, from the last steps of the logits and the falls in the advantage."""

    def dot(first: Array, second: Array) -> float:
        return float(np.vdot(point.weight * (first - (point.policy * first).sum(axis=2, keepdims=True)), second))

    direction = point.advantage
    passes: list[tuple[Array, Array, float, float]] = []
    for step, fall in reversed(memory):
        if (curvature := dot(step, fall)) > 0 and dot(fall, fall) > 0:
            share = dot(step, direction) / curvature
            direction = direction - share * fall
            scale = scale if passes else curvature / dot(fall, fall)
            passes.append((step, fall, curvature, share))
    direction = scale * direction
    for step, fall, curvature, share in reversed(passes):
        direction += (share - dot(fall, direction) / curvature) * step
    return direction


class SocialOptimum(Solver):
    """The solver behind `social_optimum`, which describes its arguments. A round climbs from one start.

    The tolls at a policy turn its Q into the natural gradient of welfare. L-BFGS follows that in the policy's logits,
    until the policy is an equilibrium of the tolled game. The starts are the equilibrium from `solve`, the uniform
    policy, and then in turn the best policy with noise and a random one. If the game has a `guess_optimum`, the
    first round climbs from there.

    Args:
        game: a finite game.
        tolerance: the relative exploitability to reach in the tolled game.
        tries: the number of starts.
        max_seconds: a limit on time.
        initial_policy: a start in place of the uniform policy.
        seed: the seed of the random starts.
    """

    uses_model = True

    def __init__(
        self,
        game: Game,
        tolerance: float | None = None,
        tries: int = 8,
        max_seconds: float | None = None,
        initial_policy: object = None,
        seed: int = 0,
    ) -> None:
        self._tables = as_tabular_problem(game, "The social optimum")
        super().__init__(self._tables, seed)
        require_tolls(self.game)
        self._tables.scoring = Scoring(game="tolled")
        self.tolerance, self.tries = chosen_tolerance(self.game, tolerance), as_integer("tries", tries, 1)
        self.max_seconds = None if max_seconds is None else as_positive("max_seconds", max_seconds)
        start = as_warm_start(initial_policy)
        self.initial_policy, self._start = start.label, self._tables.first_policy(start.policy).copy()
        self._sweeps, self._deadline = 0, math.inf
        self._equilibrium: Policy | None = None
        # Coarse rules, such as those in float32, need a longer finite difference.
        self._noise = max(_welfare_noise(self.game, line) for line in range(_NOISE_LINES))
        uniform = uniform_policy(self.game)
        mdp = FrozenMDP.at_own_flow(self.game, uniform)
        variation, noise = reward_variation(mdp, uniform), max(self._noise, math.ulp(welfare_of(mdp, uniform)))
        self._step = min(max(math.sqrt(self._noise / (variation or math.inf)), FINEST_STEP), _LONGEST_STEP)
        is_noisy = noise > _MOST_NOISE * reward_variation(mdp, uniform, nudge=0.25)
        self._is_too_coarse = is_noisy and not (noise < _MOST_NOISE and rewards_tie(mdp, uniform, 100 * noise))
        self._keep(self._point(self._start))

    def _welfare(self, policy: Policy) -> float:
        self._sweeps += 1
        return welfare_of(FrozenMDP.at_own_flow(self.game, policy), policy)

    def _point(self, policy: Policy) -> _Point:
        self._sweeps += 1
        mdp = FrozenMDP.at_own_flow(self.game, policy)
        tolls = tolls_at(mdp, policy, self._step)
        tolled = mdp.charged(tolls)
        values = tolled.values(policy)
        advantage = np.nan_to_num(values.q_table(mdp.dynamics, tolled.reward) - values.state[:, :, None], neginf=0)
        weight = (self.game.node_weight[:, None] * mdp.state_flow)[:, :, None] * policy
        return _Point(policy, welfare_of(mdp, policy), tolls, tolled.exploitability(policy), advantage, weight)

    def _keep(self, point: _Point) -> None:
        self._best, self.policy = point, self._tables.valid.add(point.policy)
        self._variation = reward_variation(self._tables.at_own_flow(self.policy), self.policy)
        if self.game.target_gap is not None:
            self._gap, self._goal_of_gap = self._tables.game.gap_and_goal(self._tables.own_flow(self.policy), True)

    def _has_converged(self, point: _Point) -> bool:
        if self.tolerance is None:
            return point.exploitability <= self._goal_of_gap
        return point.exploitability <= max(
            self.tolerance * self._variation,
            min(10 * _ROUNDING * abs(point.welfare), _MOST_NOISE * self._variation or math.inf),
        )

    def _shortfall(self) -> str | None:
        """Why it has not converged, or None if it has."""
        if self._is_too_coarse and self.tolerance is not None:
            return (
                "It has not converged: rounding in the rules hides the derivatives of welfare. Keep more digits, or "
                "subtract the rewards' common part."
            )
        if not self._has_converged(self._best):
            return (
                f"The {goal_text(self.game, self.tolerance)} was not reached: in the tolled game, the best policy has "
                f"an exploitability of {self._best.exploitability:.3g}. Welfare may have a kink there, the rules may "
                "be rounded, or it may need more time."
            )
        merges = self.game.scenarios.merges
        if merges and fails_on_true_paths(self.game.with_tolls(self._best.tolls), self.policy, self.seed):
            return (
                "It has not converged: these tolls suit the merged game, and fail under the true common noise. Write "
                "the game with the tree of all paths."
            )
        return self._tables.game.missing_actions(self._tables.own_flow(self.policy), True)

    def _slack(self, point: _Point) -> float:
        """Welfares that differ by less are equal."""
        return max(_ROUNDING * abs(point.welfare), 10 * self._noise)

    def _consider(self, point: _Point) -> None:
        """Within the tolerance of each other, a policy with a certificate beats one without."""
        gain, slack = point.welfare - self._best.welfare, self._slack(point)
        if gain > slack or (gain >= -slack and point.exploitability < self._best.exploitability):
            self._keep(point)

    def play_round(self) -> None:
        """Climb from the next start."""
        seconds_left = (self.max_seconds or math.inf) - self.history.last("seconds")
        self._deadline = time.perf_counter() + seconds_left
        if self._equilibrium is None:
            race = Race(self._tables, None, chosen_tolerance(self.game, None), default_sweeps(self.game), self.seed)
            while not race.finished:
                race.step(self._deadline - (0 if self.max_seconds is None else seconds_left / 2))
            start = self._equilibrium = race.policy
            self._consider(self._point(start))
            if (given := self.game.guess_optimum()) is not None:
                start = self._tables.check_policy(given, "guess_optimum's policy").copy()
                self._consider(self._point(start))
        elif self.iteration == 2:
            start = self._start
        else:
            noise = random_policy(uniform_policy(self.game), self.round_seed())
            start = 0.7 * self.policy + 0.3 * noise if self.iteration % 2 else noise
        if not self._is_proven():
            self._consider(self._snapped(self._climb(start)))
        self.finished = self._is_proven() or self.iteration >= self.tries or time.perf_counter() >= self._deadline

    def _is_proven(self) -> bool:
        """A game's own gap bounds the welfare that is lost, so no other start can do better."""
        return self.game.target_gap is not None and self._has_converged(self._best)

    def _climb(self, start: Policy) -> _Point:
        from scipy.special import softmax

        masked = np.where(uniform_policy(self.game) > 0, 0.0, -np.inf)

        def floored(logits: Array) -> Array:
            return np.asarray(np.clip(logits - (logits + masked).max(axis=2, keepdims=True), _LEAST_LOGIT, 0))

        logits = floored(np.log(start + 1e-300))
        point = self._point(softmax(logits + masked, axis=2))
        memory: list[tuple[Array, Array]] = []
        scale = 1 / (np.abs(point.advantage).max() or 1)
        for _ in range(_MOST_STEPS):
            is_beaten = point.welfare + 2 * point.exploitability < self._best.welfare + _ROUGH * self._variation
            is_rough = point.exploitability <= _ROUGH * self._variation and self._has_converged(self._best)
            if self._has_converged(point) or (is_beaten and is_rough) or time.perf_counter() >= self._deadline:
                break
            direction, least = _direction(point, memory, scale), point.welfare - self._slack(point)
            for halvings in range(3 if memory else _HALVINGS):
                moved = floored(logits + direction / 2**halvings)
                if self._welfare(policy := softmax(moved + masked, axis=2)) >= least:
                    break
            else:
                if not memory:
                    break
                memory = []
                continue
            scale *= 2.0 if not halvings else 1 if memory else 0.5**halvings
            following = self._point(policy)
            memory = [*memory[1 - _MEMORY :], (moved - logits, point.advantage - following.advantage)]
            point, logits = following, moved
        return point

    def _snapped(self, point: _Point) -> _Point:
        """Logits only approach a pure decision."""
        for least in _SNAPS:
            kept = np.where(point.policy >= least * point.policy.max(axis=2, keepdims=True), point.policy, 0.0)
            if self._welfare(policy := kept / kept.sum(axis=2, keepdims=True)) >= point.welfare:
                found = self._point(policy)
                if self._has_converged(found) or found.exploitability <= point.exploitability:
                    return found
        return point

    def measure(self) -> dict[str, float]:
        """Score the best policy: `exploitability` in the tolled game, and `plain_exploitability` without tolls."""
        row = super().measure()
        return Scoring.beside_plain(row, self._best.exploitability) | {"welfare": self._best.welfare}

    def metrics(self) -> dict[str, float]:
        """Return the numbers that `solve` logs, the `equilibrium_welfare`, and any `optimum_gap`."""
        start = self._equilibrium
        selfish = math.nan if start is None else welfare_of(FrozenMDP.at_own_flow(self.game, start), start)
        return {
            "sweeps": self._sweeps,
            "converged": float(self._shortfall() is None),
            "progress": 1.0 if self.finished else self.iteration / self.tries,
            "relative_exploitability": self._best.exploitability / (self._variation or 1),
            "equilibrium_welfare": selfish,
            **({} if self.game.target_gap is None else {"optimum_gap": self._gap}),
        }

    def result(self, config: Json, copy: bool = True) -> Result:
        """Collect the result as any solver does, with `converged`, the tolls and the equilibrium's flow.

        Args:
            config: the settings for the result to hold.
            copy: whether to copy the arrays.

        Returns:
            The result, as `run` returns it.
        """
        flow = None if self._equilibrium is None else FrozenMDP.at_own_flow(self.game, self._equilibrium).flow
        result, converged = super().result(config, copy), self._shortfall() is None
        return replace(result, converged=converged, tolls=self._best.tolls.copy(), equilibrium_flow=flow)

    def caveats(self) -> list[str]:
        """Return the game's caveats, and why the search fell short if it did."""
        return [*super().caveats(), *filter(None, [self._shortfall()])]

    def state_dict(self) -> dict[str, Any]:
        """Return the best policy, the starts and the work so far."""
        policies = {"policy": self.policy, "start": self._start, "equilibrium": self._equilibrium}
        return {**policies, "sweeps": self._sweeps, "finished": self.finished}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the best policy, the starts and the work so far.

        Args:
            state: what `state_dict` returned.
        """
        self._keep(self._point(self._tables.check_policy(state["policy"], "The run's policy")))
        self._start, self._equilibrium = state["start"], state["equilibrium"]
        self._sweeps, self.finished = int(state["sweeps"]), bool(state["finished"])


def social_optimum(
    game: Game,
    tolerance: float | None = None,
    *,
    tries: int = 8,
    out: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    initial_policy: object = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Result:
    """Find the policy with the highest welfare, which is its return against its own flow, and its tolls.

    The optimum may be local, unless welfare is concave. It is never worse than the equilibrium that `solve` finds.
    Derivatives are finite differences, unless the game gives `marginal_costs`. Their step grows with the rounding in
    the rules, so rules in float32 give about three digits.

    Args:
        game: a finite game that is not stationary.
        tolerance: the exploitability to reach in the tolled game, as a share of how much the rewards vary there. By
            default it is 1e-6, but a game with a `target_gap` is solved to that gap, which is logged as `optimum_gap`.
        tries: the number of starts. A game with a `target_gap` needs no more once one has converged.
        out: a new folder for the run. None writes nothing.
        max_seconds: a limit on time. A run that it stops cannot be repeated exactly.
        initial_policy: a start in place of the uniform policy: a table, a `Result` or a run's folder.
        seed: the seed of the random starts.
        progress: whether to show a progress bar. None shows one in a Jupyter kernel, and nowhere else.

    Returns:
        The result, with its `welfare` and its `tolls`. `exploitability[-1]` is that of its policy in
        `game.with_tolls(tolls)`: a check of first order, and `converged` says whether it reached the tolerance.
        Where paths merge, it is also False if the true noise makes the policy exploitable in spite of those tolls.

    Raises:
        ValueError: if the game is not finite, is stationary, or is too large for finite differences.
    """
    return SocialOptimum(game, tolerance, tries, max_seconds, initial_policy, seed).run(tries, out, progress=progress)
