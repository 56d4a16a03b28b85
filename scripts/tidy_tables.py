"""A result as tidy CSV: a row for each number, under the game's own names."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, islice, product
from pathlib import Path

from mfg_agents import Result
from mfg_agents.runs.logs import as_cell
from mfg_envs.arrays import Array
from mfg_envs.finite.tables import legal_at, scalars
from mfg_scripts.outputs import output

FILES = (
    *("flow.csv", "policy.csv", "values.csv", "statistics.csv", "vectors.csv", "tolls.csv"),
    *("particles.csv", "starts.csv", "scores.csv", "histories.csv"),
)
_OWN_COLUMNS = (
    *("round", "node", "time", "common_noise", "node_probability", "population", "state_name"),
    *("action", "share", "probability", "value"),
)
_LINES_AT_ONCE = 50_000


def _cell(label: object) -> str:
    """A label, and the comma after it. A negative number is no formula, so it gets no apostrophe."""
    if not isinstance(label, str) or re.fullmatch(r"-\d+(\.\d+)?", label):
        return f"{label},"
    text = as_cell(label)
    return '"{}",'.format(text.replace('"', '""')) if re.search(r'[",\r\n]', text) else f"{text},"


def _cells(labels: Iterable[object]) -> str:
    return "".join(map(_cell, labels))


def _node_columns(result: Result) -> tuple[str, list[str]]:
    """The header, and the cells of each node."""
    graph = result.scenarios
    columns: dict[str, Sequence[object]] = {
        "round": [result.policy_round] * graph.n_nodes,
        "node": range(graph.n_nodes),
        "time": [""] if graph.horizon is None else graph.time.tolist(),
    }
    if graph.has_common_noise:
        columns |= {"common_noise": list(map(str, graph.summary)), "node_probability": graph.probability.tolist()}
    return _cells(columns), [_cells(row) for row in zip(*columns.values(), strict=True)]


def _axis_header(name: str, others: Sequence[str]) -> str:
    while name in (*_OWN_COLUMNS, *others):
        name = f"state_{name}"
    return name


def _state_columns(result: Result) -> tuple[str, list[str]]:
    """The header, and the cells of each state."""
    grid = result.grid
    header: list[str] = []
    for name in grid.axis_names:
        header.append(_axis_header(name, header))
    cells = [_cells(place) for place in product(*map(grid.ticks_along, range(len(grid.shape))))]
    if grid.names and grid.names != grid.ticks_along(0):
        header.append("state_name")
        cells = [place + _cell(name) for place, name in zip(cells, grid.names, strict=True)]
    if len(result.populations) > 1:
        header.insert(0, "population")
        cells = [name + place for name in map(_cell, result.populations) for place in cells]
    return _cells(header), cells


def _state_lines(result: Result, table: Array, column: str, only_played: bool = False) -> Iterator[str]:
    """`table` is (nodes, states), or (nodes, states, actions)."""
    (node_header, nodes), (state_header, states) = _node_columns(result), _state_columns(result)
    by_action = table.ndim == 3
    action_header, actions = "", [""]
    if by_action:
        action_header = "action,"
        actions = list(map(_cell, result.action_names or result.action_values or range(table.shape[2])))
    yield f"{node_header}{state_header}{action_header}{column}\n"
    for node, moment in enumerate(nodes):
        if result.hidden is not None:  # Spare states get no rows.
            states = list(map(_cell, result.hidden.histories.names(node)))
        rows: Iterator[tuple[tuple[str, str], float]] = zip(
            product(states, actions), table[node, : len(states)].ravel().tolist(), strict=True
        )
        if by_action and only_played:
            rows = compress(rows, (table[node] > 0).ravel().tolist())
        elif by_action and result.action_mask is not None:
            rows = compress(rows, legal_at(result.action_mask, node).ravel().tolist())
        yield from (f"{moment}{state}{action}{number!r}\n" for (state, action), number in rows)


def _defined(value: float) -> str:
    return "" if math.isnan(value) else repr(value)


def _statistic_lines(result: Result) -> Iterator[str]:
    header, nodes = _node_columns(result)
    yield f"{header}statistic,value\n"
    for name, values in scalars(result.statistics).items():
        for moment, value in zip(nodes, values.tolist(), strict=True):
            yield f"{moment}{_cell(name)}{_defined(value)}\n"


def _vector_lines(result: Result) -> Iterator[str]:
    """There is a column for each kind of label. It is empty for a vector without such labels."""
    node_header, nodes = _node_columns(result)
    columns = list(dict.fromkeys(column for labels in result.statistic_labels.values() for column in labels))
    taken = (*_OWN_COLUMNS, "statistic", "entry")
    header = _cells(f"entry_{each}" if each in taken else each for each in columns)
    yield f"{node_header}statistic,entry,{header}value\n"
    for name, values in result.statistics.items():
        if values.ndim == 1:
            continue
        labels, size = result.statistic_labels.get(name, {}), values.shape[1]
        cells = (labels[column].tolist() if column in labels else [""] * size for column in columns)
        entries = [_cells((name, *row)) for row in zip(range(size), *cells, strict=True)]
        for (moment, entry), value in zip(product(nodes, entries), values.ravel().tolist(), strict=True):
            yield f"{moment}{entry}{_defined(value)}\n"


def _particle_lines(result: Result) -> Iterator[str]:
    (node_header, nodes), (states, actions) = _node_columns(result), result.own_flow
    header = [*node_header.split(",")[:-1], "particle"]
    taken = len(header)
    for prefix, names in (("state", result.state_names), ("action", result.action_axes)):
        for name in names:
            while name in header:
                name = f"{prefix}_{name}"
            header.append(name)
    yield f"{node_header}particle,{_cells(header[taken:])[:-1]}\n"
    is_named = actions.ndim == 2 and bool(result.action_names)
    for node, moment in enumerate(nodes):
        chosen = actions[node].reshape(states.shape[1], -1).tolist()
        for particle, (state, action) in enumerate(zip(states[node].tolist(), chosen, strict=True)):
            if math.isnan(state[0]):  # It has left.
                continue
            cells = _cells([particle, *state, *([result.action_names[action[0]]] if is_named else action)])
            yield f"{moment}{cells[:-1]}\n"


def _start_lines(result: Result) -> Iterator[str]:
    (node_header, nodes), (state_header, states) = _node_columns(result), _state_columns(result)
    yield f"{node_header}test_start,{state_header}share\n"
    for index, start in enumerate(result.test_starts.tolist()):
        yield from (f"{nodes[0]}{index},{state}{share!r}\n" for state, share in zip(states, start, strict=True))


def _score_lines(result: Result) -> Iterator[str]:
    header, nodes = _node_columns(result)
    yield f"{header}test_start,{result.scoring.column}\n"
    yield from (f"{nodes[0]}{index},{score!r}\n" for index, score in enumerate(result.test_scores.tolist()))


def tidy_tables(result: Result, only_played: bool = False) -> dict[str, Iterator[str]]:
    """The lines of each of `FILES` that `result` has the numbers for. They are made as they are read."""
    statistics = {"statistics.csv": _statistic_lines(result)} if scalars(result.statistics) else {}
    if any(values.ndim == 2 for values in result.statistics.values()):
        statistics["vectors.csv"] = _vector_lines(result)
    if result.kind == "continuous":
        return {"particles.csv": _particle_lines(result), **statistics}
    if result.kind == "crowds":
        flow = _state_lines(result, result.flow, "share", only_played)
        return {"flow.csv": flow, "starts.csv": _start_lines(result), "scores.csv": _score_lines(result), **statistics}
    shown = result.in_true_states()
    own_flow = shown.flow if shown.own_flow is None else shown.own_flow
    tables = {
        "flow.csv": _state_lines(shown, own_flow, "share", only_played),
        "policy.csv": _state_lines(result, result.policy, "probability", only_played),
    }
    if result.hidden is not None:
        tables["histories.csv"] = _state_lines(result, result.shown_flow, "share")
    if result.tolls is not None:
        tables["tolls.csv"] = _state_lines(result, result.tolls, "value")
    if result.values is not None:
        tables["values.csv"] = _state_lines(result, result.values, "value")
    return tables | statistics


def write_lines(lines: Iterator[str], path: Path) -> Path:
    with output(path) as file:
        while text := "".join(islice(lines, _LINES_AT_ONCE)):
            file.write(text.encode(errors="backslashreplace"))
    return path
