"""What `mfg train`, `solve` and `resume` show while a run goes on, and when it ends."""

import math
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from mfg_agents import Result
from mfg_agents.problems.base import statistic_column
from mfg_agents.runs.folder import CONFIG
from mfg_envs.paths.bounds import Bounds
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.text import tell

MERGED_NOTE = "These figures are for the merged scenario graph, which approximates the full tree of the common noise."


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Says how to continue a run that is interrupted."""
    try:
        with restoring_folder():
            yield
    except (KeyboardInterrupt, SystemExit, BrokenPipeError):
        if (folder / CONFIG).exists():
            tell(f"Continue with: mfg resume {shlex.quote(str(folder))}")
        raise


def report_run(result: Result, folder: Path) -> int:
    """Says how the run ended, and returns the exit status."""
    last = {name: column[-1] for name, column in result.metrics.items()}
    score, bounds = result.scoring.text(last), result.true_exploitability
    if bounds is not None:
        score = _true_score(bounds)
    print(f"Round {last['iteration']}: {score} after {last['seconds']:.3g} s. The run is in {folder}")
    if bounds is not None and result.kind == "tables":
        print(f"  In the merged game, which the figures below are for, it has {result.scoring.text(last)}")
    elif bounds is not None and result.scoring.over_starts:
        print(f"  That is from the game's own start. It has {result.scoring.text(last)}")
    is_scored_together = result.kind == "crowds" or result.scoring.game
    if len(result.populations) > 1 and not is_scored_together:
        for name in result.populations:
            print(f"  {name}: exploitability {last[f'exploitability_{name}']:.4g}")
    if result.config["target"] is not None and last["exploitability"] <= result.config["target"]:
        print(f"It has met its target of {result.config['target']:g}. To go on, resume with a lower --target.")
    if last["env_steps"] >= result.config.get("budget", math.inf):
        print(f"It has spent its budget of {result.config['budget']:,} steps. To go on, resume with a higher --budget.")
    if last["env_steps"] and math.isfinite(last.get("response_score", math.nan)):
        print(f"  response score {last['response_score']:.3g} (the exact agent scores 1, and the uniform policy 0)")
    if "sweeps" in last:  # A search, whose statistics are its answer.
        for name in result.statistics:
            if (column := statistic_column(name, last)) in last:
                print(f"  {name} {last[column]:.6g}{'' if result.scenarios.n_nodes == 1 else ' (mean over time)'}")
    if "equilibrium_welfare" in last and result.tolls is not None:
        print(f"  welfare {result.welfare:.8g}, and {last['equilibrium_welfare']:.8g} at an equilibrium")
        gap = last.get("optimum_gap")
        quality = "may be local" if gap is None else f"has a gap of {gap:.2g} in marginal costs"
        print(f"This optimum {quality}. `mfg export` and `mfg plot` give its tolls.")
    elif result.tolls is not None and "tolls_paid" in last:
        print(f"  welfare {result.welfare:.6g}, and tolls of {last['tolls_paid']:.6g}")
    if result.converged is not None:
        _report_certificate(result, last)
    if result.is_for_merged_graph and bounds is None:
        print(MERGED_NOTE)
    print(f"See the curves with: {shlex.join([_tensorboard(), '--logdir', str(folder)])}")
    return int(result.converged is False)


def _true_score(bounds: Bounds) -> str:
    lower, upper = bounds
    if lower.kind == "exact":
        return f"exploitability {lower.text()} under the true common noise"
    return f"sampled bounds on exploitability {lower.text()} and {upper.text()} under the true common noise"


def _tensorboard() -> str:
    # Without an activated environment, TensorBoard is beside this Python and not on the path.
    beside = Path(sys.executable).with_name("tensorboard")
    if beside.is_relative_to(Path.cwd()):
        beside = beside.relative_to(Path.cwd())
    return str(beside) if beside.exists() and not shutil.which("tensorboard") else "tensorboard"


def _report_certificate(result: Result, last: Mapping[str, float]) -> None:
    share, tolerance = last["relative_exploitability"], result.config["solver"]["arguments"].get("tolerance")
    # A subclass may keep its tolerance out of its arguments.
    goal = f"its tolerance of {tolerance:g}" if isinstance(tolerance, float) else "its tolerance"
    if not result.converged:
        outcome = "It has not converged"
    elif isinstance(tolerance, float) and not share <= tolerance:
        outcome = f"It has come within the rewards' rounding of 0, which counts in place of {goal},"
    else:
        outcome = f"It has reached {goal}"
    print(f"{outcome} in {last['sweeps']:,.0f} sweeps.")
    if result.true_exploitability is None:
        print("That exploitability is the certificate: exactly what a player gains, on average, by its best deviation.")
    if result.scoring.game:
        print(f"In the game itself, exploitability is {last['plain_exploitability']:.4g}.")
    elif share > 0:
        print(
            f"It is a share {share:.2g} of the uniform policy's exploitability (or of its best response's, if that is "
            "lower)."
        )
