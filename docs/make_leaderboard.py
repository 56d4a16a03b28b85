"""Measures the baselines, stores them in the package, and rewrites the leaderboard in score.md.

    python docs/make_leaderboard.py runs/baselines

The runs go to that folder, and those that it already holds are reused.
"""

import json
import re
import sys
from pathlib import Path

from mfg_agents.plots.style import save
from mfg_scripts.cli import main as mfg
from mfg_scripts.scoring.comparison import Comparison, compare
from mfg_scripts.scoring.figures import plot_profiles
from mfg_scripts.scoring.scores import FOLDER, Score, load_track, read_score
from mfg_scripts.scoring.tables import by_task, leaderboard
from mfg_scripts.text import markdown_table

DOCS = Path(__file__).parent
BASELINES = {
    "tables": ["ppo", "random", "q-learning", "dyna", "dqn"],
    "continuous": ["ppo", "random", "sac"],
    "crowds": ["ppo", "random", "dqn"],
}
#: These show that the protocol discriminates. They are in the manual, and are no baselines.
CONTROLS = {"exact": ["exact"], "ppo-tenth": ["ppo", "--agent-args", "steps=1600", "--label", "ppo, a tenth"]}


def measured(track: str, words: list[str], out: Path) -> Score:
    if mfg(["score", *words, "--track", track, "--out", str(out)]):
        sys.exit(f"{' '.join(words)} failed on {track}")
    return read_score(out, load_track(track))


def store(score: Score) -> None:
    """One run to a line, so that a new measurement gives a readable diff."""
    tree = score.to_tree()
    runs = ",\n".join(f"  {json.dumps(run)}" for run in tree.pop("runs"))
    head = json.dumps(tree, indent=1).removesuffix("\n}")
    (FOLDER / score.track).mkdir(exist_ok=True)
    (FOLDER / score.track / f"{score.label}.json").write_text(f'{head},\n "runs": [\n{runs}\n ]\n}}\n')


def comparison_on(track: str, folder: Path) -> Comparison:
    for earlier in (FOLDER / track).glob("*.json"):
        earlier.unlink()  # `mfg score` refuses baselines of an earlier version of the track.
    scores = [measured(track, [agent], folder / agent) for agent in BASELINES[track]]
    controls = [measured(track, words, folder / name) for name, words in CONTROLS.items() if track == "tables"]
    for score in scores:
        store(score)
    return compare(load_track(track), scores[0], scores[1:], controls)


def main(folder: Path) -> None:
    page = (DOCS / "score.md").read_text(encoding="utf-8")
    for track in BASELINES:
        comparison = comparison_on(track, folder / track)
        tables = [leaderboard(comparison)]
        if track == "tables":
            tables.append(by_task(comparison, "response_score"))
            save(plot_profiles(comparison), DOCS / "figures" / "profiles.png")
        text = "\n\n".join(markdown_table(table.rows) for table in tables).replace(r"\[", "[")
        section = re.search(rf"<!-- {track} -->\n(.*?)<!-- end -->", page, re.S)
        assert section is not None
        page = f"{page[: section.start(1)]}\n{text}\n\n{page[section.end(1) :]}"
    (DOCS / "score.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
