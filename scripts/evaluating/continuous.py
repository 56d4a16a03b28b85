"""What `mfg evaluate` prints for a continuous game. Every figure is sampled."""

import math
from collections.abc import Sequence

from mfg_agents import Agent
from mfg_agents.evaluation.bounds import fresh_response_gain
from mfg_agents.evaluation.finite_crowds import play_with_particles
from mfg_agents.runs.continuous_result import ContinuousResult
from mfg_agents.runs.progress import with_error
from mfg_envs import ContinuousGame, sample_flow, score_policy
from mfg_envs.continuous.particles import particle_count
from mfg_scripts.evaluating.long_work import long_work, rows_by_size
from mfg_scripts.run_report import MERGED_NOTE
from mfg_scripts.text import text_table

_CROWDS = 8


class ContinuousReport:
    """`particles` are the players of each sampled crowd, and `sizes` those of the finite crowds."""

    def __init__(
        self, game: ContinuousGame, result: ContinuousResult, particles: int, seed: int, sizes: Sequence[int]
    ) -> None:
        self._game, self._result, self._seed, self._sizes = game, result, seed, sizes
        self._particles, self._earned = particle_count(game, particles), math.nan
        particle_count(game, max([2, *sizes]))  # Refuses a crowd that is too large, before any work.

    def print_scores(self) -> None:
        sample = f"{_CROWDS} crowds of {self._particles:,} players, ± one standard error"
        with long_work(f"Sampled, for the policy of round {self._result.policy_round} ({sample})"):
            scores = score_policy(self._game, self._result.policy, self._particles, _CROWDS, self._seed)
        self._earned = scores.earned
        name = "exploitability" if scores.is_exact else "lower bound on exploitability"
        gain = [] if math.isnan(scores.gain) else [(f"  {name}", with_error(scores.gain, scores.gain_error))]
        print(text_table([*gain, ("  return", with_error(scores.earned, scores.earned_error))]), flush=True)
        if not gain:
            print("  This game gives no response of its own, so only a trained one can bound exploitability.")
        if self._game.scenarios.merges:
            print(f"  {MERGED_NOTE}", flush=True)

    def print_fresh_gain(self, name: str, agent: Agent, rounds: int) -> None:
        with long_work(f"\nAgainst a fresh {name} response (± one standard error); `--skip sampled` leaves this out"):
            gain = fresh_response_gain(
                self._game, self._result.policy.strategy, agent, rounds, self._particles, _CROWDS, self._seed
            )
        print(f"  lower bound on exploitability  {gain.text()}")
        print("  The bound is that response's gain. A better response may gain more.")

    def print_crowds(self) -> None:
        if not self._sizes:
            return
        game, policy = self._game, self._result.policy
        limit = sample_flow(game, policy, self._particles, self._seed)
        rows = rows_by_size(
            "\nFinite crowds (95% confidence intervals)",
            self._sizes,
            lambda size, on_game: play_with_particles(game, policy.strategy, limit, size, self._seed, on_game),
        )
        header = ("  players", "return", "distance to the limit's flow (Wasserstein, as a share of each axis)")
        print(text_table([header, *rows, ("  limit (sampled)", f"{self._earned:.5g}", 0)]))
