"""What `mfg evaluate` prints about the true common noise, one deviator, and a policy that sees the crowd."""

from collections.abc import Callable, Sequence
from typing import Any

from mfg_agents.evaluation.bounds import affordable_bounds
from mfg_agents.evaluation.finite_crowds import deviator_gain, return_among
from mfg_agents.problems.base import LOWER_BOUND
from mfg_agents.problems.many_starts import UPPER_BOUND
from mfg_agents.runs.crowd_result import CrowdResult
from mfg_agents.runs.progress import with_error
from mfg_envs import Game
from mfg_envs.score import Score
from mfg_scripts.evaluating.long_work import long_work, rows_by_size
from mfg_scripts.text import text_table

# One run is worth more work than each run of a sweep.
_EFFORT = 5


def print_test_scores(result: CrowdResult, row: dict[str, float]) -> None:
    subject = f"for the policy of round {result.policy_round} from its {len(result.test_starts)} test starts"
    if "exploitability" in row:
        print(f"Exact, {subject}")
        lines = [
            ("  mean exploitability", f"{row['exploitability']:.6g}"),
            ("  worst exploitability", f"{row['exploitability_worst']:.6g}"),
            ("  the mean, as a share of the uniform policy's", f"{row['relative_exploitability']:.3g}"),
        ]
    else:
        print(f"Sampled on paths of the true common noise, {subject} (± one standard error)")
        lines = [
            ("  lower bound on the mean exploitability", with_error(row[LOWER_BOUND], row[f"{LOWER_BOUND}_se"])),
            ("  upper bound on the mean exploitability", with_error(row[UPPER_BOUND], row[f"{UPPER_BOUND}_se"])),
            ("  lower bound from the worst start", f"{row[f'{LOWER_BOUND}_worst']:.4g}"),
        ]
    print(text_table([*lines, ("  mean return", f"{row['return']:.6g}")]), flush=True)


def print_bounds(game: Game, policy: Any, seed: int) -> None:
    noise = ", under the true common noise" if game.scenarios.merges else ""
    with long_work(f"\nFrom the game's own start{noise}; `--skip bounds` leaves this out"):
        (lower, upper), paths = affordable_bounds(game, policy, seed, _EFFORT)
    if paths is None:
        how = "exact: both bounds are the figure on the tree of all paths" if noise else "exact"
        print(f"  exploitability  {lower:.6g} ({how})", flush=True)
        return
    print(f"  lower bound on exploitability  {with_error(lower, lower.standard_error)}")
    print(f"  upper bound on exploitability  {with_error(upper, upper.standard_error)}")
    print(f"  Both are estimates from {paths:,} paths, ± one standard error.")
    print(
        "  The upper one is the gain of a player who knows the path, and need not vanish at an equilibrium.", flush=True
    )


def _print_by_size(
    title: str, column: str, estimate: Callable[..., Score], game: Game, policy: Any, sizes: Sequence[int], seed: int
) -> None:
    rows = rows_by_size(title, sizes, lambda size, on_games: [estimate(game, policy, size, seed, on_games=on_games)])
    print(text_table([("  players", column), *rows]), flush=True)


def print_live_returns(game: Game, policy: Any, sizes: Sequence[int], seed: int) -> None:
    title = "\nFinite crowds, in which the policy sees the players themselves (95% confidence intervals)"
    _print_by_size(title, "return", return_among, game, policy, sizes, seed)


def print_deviator(game: Game, policy: Any, sizes: Sequence[int], seed: int) -> None:
    title = "\nOne deviator among them (95% confidence intervals); `--skip deviator` leaves this out"
    _print_by_size(title, "lower bound on its gain", deviator_gain, game, policy, sizes, seed)
    print("  The bound is the gain of one deviation, and is negative if that is worse than the policy.")
