"""What `mfg evaluate` prints for a policy that is a table."""

import warnings
from typing import Any

from mfg_agents import Agent, Result, solve
from mfg_agents.evaluation.bounds import sampled_lower_bound
from mfg_agents.evaluation.finite_crowds import play_with_players
from mfg_agents.evaluation.true_flow import distance_to, true_flow_of, true_flow_settings
from mfg_envs import Game, GameWarning
from mfg_envs.arrays import Flow, Policy
from mfg_envs.errors import InputError
from mfg_envs.finite.flows import is_stationary
from mfg_scripts.evaluating.long_work import long_work, rows_by_size
from mfg_scripts.run_report import MERGED_NOTE
from mfg_scripts.text import text_table


def print_exact(game: Game, result: Result, row: dict[str, float]) -> None:
    lines = [(f"  {name.replace('_', ' of ', 1)}", f"{x:.6g}") for name, x in row.items() if name != "value_change"]
    print(f"Exact, for the policy of round {result.policy_round}")
    print(text_table(lines), flush=True)
    if game.scenarios.merges:
        print(f"  {MERGED_NOTE}", flush=True)


def print_distance(game: Game, policy: Policy) -> None:
    with long_work("\nBeside the equilibrium from `mfg solve`; `--skip true-flow` leaves this out"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GameWarning)  # Falling short has its own message.
                truth = true_flow_of(solve(game, max_sweeps=true_flow_settings(game)["max_sweeps"]))
            distance = f"{distance_to(truth, game, policy):.4g} (total variation)"
        except InputError as reason:
            distance = f"unknown. {reason}"
    print(f"  distance to the true flow  {distance}")


def print_sampled(
    game: Any, policy: Policy, flow: Flow, name: str, agent: Agent, rounds: int, episodes: int, seed: int
) -> None:
    """`game` may be a simulator. `name` is the user's word for `agent`."""
    title = f"Sampled, as if there were no model ({episodes:,} episodes, 95% confidence intervals)"
    with long_work(f"\n{title}; `--skip sampled` leaves this out"):
        earned, gain = sampled_lower_bound(game, policy, flow, agent, rounds, episodes, seed)
    print(text_table([("  lower bound on exploitability", gain.interval_text()), ("  return", earned.interval_text())]))
    print(f"  The bound is the gain of a fresh {name} response. A better response may gain more.")
    if is_stationary(game):
        print("  The sampled crowd misses moves too rare to be drawn, which the exact long run counts.")


def print_crowds(game: Game, policy: Policy, sizes: list[int], seed: int, limit: float) -> None:
    rows = rows_by_size(
        "\nFinite crowds (95% confidence intervals)",
        sizes,
        lambda size, on_game: play_with_players(game, policy, size, seed, on_game),
    )
    header = ("  players", "return", "distance to the limit's flow (total variation)")
    print(text_table([header, *rows, ("  limit", f"{limit:.5g}", 0)]))
