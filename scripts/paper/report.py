"""Each experiment's figures, and the report on all claims."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from mfg_agents.plots.convergence import plot_convergence, plot_measures
from mfg_agents.plots.flows import choose_paths, plot_flows, plot_profiles
from mfg_agents.plots.maps import save_animation
from mfg_agents.plots.plot import FIGURE_FORMATS
from mfg_agents.plots.style import save
from mfg_scripts.outputs import discard, output, require_replaceable, write_output
from mfg_scripts.paper.claims import EXACT, FIXED_POINT, LONG_RUN_STEPS, MODEL_FREE, Evidence
from mfg_scripts.paper.experiments import EXPERIMENTS
from mfg_scripts.run_report import MERGED_NOTE
from mfg_scripts.text import markdown_figure, markdown_table

_TITLE = "# The claims of Perrin et al. (2020)"
_NO_VERDICT = "no verdict: the runs are too short"
_LQ_NOTE = (
    "The first best response is already near the equilibrium. The exploitability that remains comes from the uniform "
    "policy's share of the average, so the model-based curve is the first exploitability divided by j + 1."
)
_MEASURES = ("exploitability", "value_change", "flow_change", "bellman_residual")


def _figure_files(name: str, out: Path, format: str) -> dict[str, Path]:
    """By its kind, each figure that an experiment may have."""
    files = {kind: out / "figures" / f"{name}-{kind}.{format}" for kind in ("exploitability", "flow", "measures")}
    return files | {"animation": out / "figures" / f"{name}.gif"}


def _figures(name: str, e: Evidence, files: Mapping[str, Path]) -> Iterator[tuple[str, Path]]:
    experiment, game = EXPERIMENTS[name], e.game
    curves = {label: e.results[label] for label in experiment.curves}
    yield "Exploitability", save(plot_convergence(curves, experiment.title), files["exploitability"], output)
    paths, file = choose_paths(game.scenarios, experiment.paths), files["flow"]
    if game.horizon is None:
        title = f"The crowd after {LONG_RUN_STEPS} steps"
        yield "Distribution", save(plot_profiles(game.grid, e.long_run, title), file, output)
    else:
        closed_form = {"closed form": e.closed_form} if hasattr(game, "closed_form_policy") else {}
        yield "Flow", save(plot_flows(game, {**closed_form, **e.flows}, paths), file, output)
    if len(game.grid.shape) == 2:
        yield "Animation", save_animation(game, e.flows[EXACT], paths[0], files["animation"], output)
    if FIXED_POINT in e.results:
        title = f"{experiment.title}, model-free: the last appendix's measures"
        figure = plot_measures(e.results[MODEL_FREE].metrics, _MEASURES, title)
        yield "Measures", save(figure, files["measures"], output)


def require_room_for_report(names: Iterable[str], out: Path, format: str) -> None:
    """Refuse a folder in which the report on these experiments would replace a file of the user's."""
    require_replaceable([out / "report.md"])
    require_replaceable(file for name in names for file in _figure_files(name, out, format).values())


def write_report(
    evidence: Mapping[str, Evidence], out: Path, command: str, quick: bool, format: str
) -> list[tuple[str, ...]]:
    """Writes `report.md` and `figures/`. Returns the rows of the table of claims."""
    (out / "figures").mkdir(exist_ok=True)
    rows: list[tuple[str, ...]] = []
    sections = []
    for name, e in evidence.items():
        experiment = EXPERIMENTS[name]
        for finding in (claim(e) for claim in experiment.claims):
            verdict = _NO_VERDICT if quick else "holds" if finding.holds else f"DOES NOT HOLD. {finding.reason}"
            rows.append((name, finding.claim, finding.measured, finding.test, verdict))
        notes = [_LQ_NOTE] if hasattr(e.game, "closed_form_policy") else []
        if e.game.scenarios.merges:
            notes.append(MERGED_NOTE)
        for earlier in FIGURE_FORMATS:  # Those of another format would pass for this report's.
            discard(_figure_files(name, out, earlier).values())
        figures = _figures(name, e, _figure_files(name, out, format))
        images = [markdown_figure(title, f"figures/{file.name}") for title, file in figures]
        sections += [f"## {experiment.title}", *notes, "\n".join(images)]
    introduction = (
        f"Made by `{command}`, with seed 0. Model-based is exact fictitious play; model-free is Q-learning with "
        "Monte-Carlo densities. Every flow is the policy's own exact flow. TV is the total variation distance."
    )
    table = markdown_table([("experiment", "claim", "measured", "test", "verdict"), *rows])
    parts = [_TITLE, introduction, table, *sections]
    write_output(out / "report.md", "\n\n".join(parts) + "\n")
    return rows
