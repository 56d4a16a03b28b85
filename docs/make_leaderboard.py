"""Measures the baselines, stores them in the package, and rewrites the leaderboard in score.md.

    python docs/make_leaderboard.py runs/baselines [--tracks solvers] [--workers 2]

The runs go to that folder, and those that it already holds are reused.
"""

import argparse
import json
import re
import shlex
import sys
from pathlib import Path

from mfg_agents.plots.style import save
from mfg_envs import InputError
from mfg_scripts.cli import main as mfg
from mfg_scripts.scoring.comparison import Comparison, compare
from mfg_scripts.scoring.figures import plot_curves, plot_profiles
from mfg_scripts.scoring.scores import FOLDER, Score, baselines_of, load_track, read_score
from mfg_scripts.scoring.tables import by_task, leaderboards
from mfg_scripts.text import as_markdown, markdown_table, slug

DOCS = Path(__file__).parent
_PPO = "--agent ppo --players 128"
#: By track and label, the words of `mfg score`.
BASELINES = {
    "tables": {agent: agent for agent in ("ppo", "random", "q-learning", "dyna", "dqn")},
    "continuous": {agent: agent for agent in ("ppo", "random", "sac")},
    "crowds": {agent: agent for agent in ("ppo", "random", "dqn")},
    # The first is drawn in black.
    "solvers": {
        "learned model": "learned-model",
        "fictitious play, PPO": f"fictitious-play {_PPO}",
        "fictitious play, DQN": "fictitious-play --agent dqn --players 128",
        "fictitious play, Q-learning": "fictitious-play --agent q-learning --players 500 --agent-args steps=24576",
        "self-play, PPO": f"self-play {_PPO}",
        "mirror descent": "mirror-descent --players 500 --solver-args steps=2048",
        "deep mirror descent": "deep-mirror-descent --players 1000",
        "fictitious play, PPO, a tenth": f"fictitious-play {_PPO} --budget 100000",
    },
}
#: These show that the protocol discriminates. They are in the manual, and are no baselines.
CONTROLS = {"tables": {"exact": "exact", "ppo, a tenth": "ppo --agent-args steps=1600"}}


def measured(track: str, entrants: dict[str, str], folder: Path, options: list[str]) -> list[Score]:
    for label, words in entrants.items():
        out = str(folder / slug(label).lower())
        if mfg(["score", *shlex.split(words), "--track", track, "--label", label, "--out", out, *options]):
            sys.exit(f"{label} failed on {track}")
    return [read_score(folder / slug(label).lower(), load_track(track)) for label in entrants]


def store(score: Score) -> None:
    """One run to a line, so that a new measurement gives a readable diff."""
    tree = score.to_tree()
    runs = ",\n".join(f"  {json.dumps(run, separators=(',', ':'))}" for run in tree.pop("runs"))
    head = json.dumps(tree, indent=1).removesuffix("\n}")
    (FOLDER / score.track).mkdir(exist_ok=True)
    file = FOLDER / score.track / f"{slug(score.label).lower()}.json"
    file.write_text(f'{head},\n "runs": [\n{runs}\n ]\n}}\n')


def comparison_on(track: str, folder: Path, options: list[str]) -> Comparison:
    def forget_baselines() -> None:
        for earlier in (FOLDER / track).glob("*.json"):
            earlier.unlink()

    try:
        baselines_of(load_track(track))
    except InputError:  # They are of an earlier version of the track, and `mfg score` would refuse them.
        forget_baselines()
    scores, controls = (measured(track, each.get(track, {}), folder, options) for each in (BASELINES, CONTROLS))
    forget_baselines()
    for score in scores:
        store(score)
    return compare(load_track(track), scores[0], scores[1:], controls)


def section_of(comparison: Comparison) -> str:
    """A track's part of the page. Its figure is saved too."""
    track, (first, *shared) = comparison.track, leaderboards(comparison)
    parts = [markdown_table(first.rows)]
    for table in shared:
        parts += [as_markdown(table.caption), markdown_table(table.rows)]
    if track.name == "tables":
        parts.append(markdown_table(by_task(comparison, "response_score").rows))
        save(plot_profiles(comparison), DOCS / "figures" / "profiles.png")
    if track.scores_solvers:
        methods = [each.name for each in comparison.standings if not each.score.is_control]
        save(plot_curves(comparison, methods), DOCS / "figures" / "solver-curves.png")
        commands = "\n".join(each.score.command for each in comparison.standings)
        parts += ["![Exploitability against steps on each task](figures/solver-curves.png)"]
        parts += ["These commands give the rows of the first table, in order:", f"```sh\n{commands}\n```"]
    return "\n\n".join(parts).replace(r"\[", "[")


def main(folder: Path, tracks: list[str], workers: str | None) -> None:
    for track in tracks:
        text = section_of(comparison_on(track, folder / track, [] if workers is None else ["--workers", workers]))
        page = (DOCS / "score.md").read_text(encoding="utf-8")
        section = re.search(rf"<!-- {track} -->\n(.*?)<!-- end -->", page, re.S)
        assert section is not None
        page = f"{page[: section.start(1)]}\n{text}\n\n{page[section.end(1) :]}"
        (DOCS / "score.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure and store the baselines of mfg score.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tracks", nargs="+", choices=list(BASELINES), default=list(BASELINES))
    parser.add_argument("--workers")
    main(**vars(parser.parse_args()))
