"""Road networks and tables of demand in TNTP, the format of the Transportation Networks for Research collection."""

import math
import os
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from mfg_envs._support.text import read_text
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

Source = str | os.PathLike[str] | Sequence[str]

_MAX_BYTES = 100_000_000
_COLUMNS = ("init node", "term node", "capacity", "length", "free flow time", "b", "power")
# How headers spell the column at each place, without underscores. Those that we ignore come from place 7 on.
_SPELLINGS = {2: "capacity", 3: "length", 4: "freeflow(time)?|fftt", 5: "b", 6: "power", 7: "speed(limit)?|toll"}
_TOLL_COLUMN = 8
_WEIGHTED = "a toll_weight or <TOLL FACTOR> above 0"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")


class Network(NamedTuple):
    """One entry a link, in the order of the file. Nodes keep the file's numbers."""

    tail: Array
    head: Array
    capacity: Array
    free_flow_time: Array
    b: Array
    power: Array
    first_thru_node: int
    #: What its toll and its length cost, in units of time.
    charge: Array
    #: A closed link has the free flow time 0 here, so that no sum meets an infinity.
    is_open: Array

    @property
    def free_flow_cost(self) -> Array:
        return np.asarray(self.free_flow_time + self.charge)

    def times(self, volumes: Array) -> Array:
        return np.asarray(self.free_flow_time * (1 + self.b * (volumes / self.capacity) ** self.power))

    def costs(self, volumes: Array) -> Array:
        return np.asarray(self.times(volumes) + self.charge)

    def at_marginal_cost(self) -> Self:
        """The network in which a link costs what one more vehicle adds to the cost of all."""
        return self._replace(b=self.b * (1 + self.power))


class Document:
    """A TNTP file: its `<KEY> value` lines, its comments and its rows of data, each with its line number.

    `lines` holds what bears on the game, with plain spacing, and reads as the file does.
    """

    def __init__(self, argument: str, source: Source) -> None:
        if isinstance(source, str | os.PathLike):
            self.name, lines = os.fspath(source), read_text(Path(source), _MAX_BYTES).split("\n")
        elif isinstance(source, list | tuple) and all(isinstance(line, str) for line in source):
            self.name, lines = argument, list(source)
        else:
            raise InputError(f"{argument} must be the path of a TNTP file, or a list of its lines; got {source!r}")
        self.metadata: dict[str, tuple[int, str]] = {}
        self.comments: list[tuple[int, str]] = []
        self.rows: list[tuple[int, str]] = []
        self.lines: list[str] = []
        self.with_empty_cell: set[int] = set()
        #: By line, a number whose digits seem to be grouped with a space.
        self.grouped: dict[int, str] = {}
        for number, line in enumerate(lines, 1):
            data, _, comment = line.replace("\ufeff", "").replace("\x1a", "").partition("~")
            if not (text := " ".join(data.split())):
                self.comments.append((number, comment))
                continue
            self.lines.append(text)
            if re.search(r"\t *\t", data.strip(" \t;")):
                self.with_empty_cell.add(number)
            if grouped := _grouped_number(data.strip(" \t;")):
                self.grouped[number] = grouped
            if entry := re.fullmatch(r"<([^>]*)>(.*)", text):
                key, value = _plain_key(entry[1]), entry[2].strip(" ;")
                if self.metadata.setdefault(key, (number, value))[1] != value:
                    raise self.fault(number, f"<{key}> was already given, on line {self.metadata[key][0]}")
            elif text.strip(" ;"):
                self.rows.append((number, text))

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}")

    def number(self, line: int, what: str, word: str) -> float:
        if not _NUMBER.fullmatch(word) or not 0 <= float(word) < math.inf:
            raise self.fault(line, f"{what} must be a number of at least 0, written as 1234.5; got {word[:40]!r}")
        return float(word)

    def whole(self, line: int, what: str, word: str) -> int:
        if not re.fullmatch(r"\d{1,15}(\.0*)?", word):
            raise self.fault(line, f"{what} must be a whole number; got {word[:40]!r}")
        return int(float(word))

    def count(self, key: str) -> int | None:
        if key not in self.metadata:
            return None
        line, word = self.metadata[key]
        return self.whole(line, f"<{key}>", word)


def _grouped_number(row: str) -> str | None:
    """Digits such as `1 900`, if the space within them is of another kind than those between the row's cells."""
    for found in re.finditer(r"(?<![\w.])\d{1,3}(?=([^\S\t])(\d{3})(?!\d))", row):
        if "\t" in row or (found[1] != " " and " " in row):
            return f"{found[0]} {found[2]}"
    return None


def stated_factor(key: str, files: Sequence[Document]) -> float:
    """The weight that a network or its table of demand states as `<key>`, or 0."""
    stated = [(file, *file.metadata[key]) for file in files if key in file.metadata]
    values = {file.number(line, f"<{key}>", word) for file, line, word in stated}
    if len(values) > 1:
        file, line, _ = stated[-1]
        raise file.fault(line, f"<{key}> differs from that of {files[0].name}. Correct or delete one of them.")
    return max(values, default=0.0)


def _plain_key(key: str) -> str:
    return " ".join(key.upper().replace("_", " ").replace("THROUGH", "THRU").split())


def parse_network(file: Document, toll_weight: float = 0.0, distance_weight: float = 0.0) -> Network:
    """A row is a link: init node, term node, capacity, length, free flow time, b, power, and perhaps speed and toll.

    The toll is read only if it has a weight. A free flow time of `inf` closes the link.
    """
    if not file.rows:
        raise InputError(f"{file.name} has no links: give a TNTP network, such as SiouxFalls_net.tntp")
    _check_header(file, bool(toll_weight))
    links, width = [], len(file.rows[0][1].rstrip(" ;").split())
    for line, text in file.rows:
        words = text.rstrip(" ;").split()
        if text.lower().startswith("origin"):
            raise file.fault(line, "this is a table of demand: give it as trips, and the links as network")
        if len(words) < len(_COLUMNS) or any(";" in word for word in words):
            raise file.fault(line, f"expected one link, as {', '.join(_COLUMNS)} with spaces or tabs between them")
        if grouped := file.grouped.get(line):
            raise file.fault(line, f"{grouped!r} may be one number or two: delete the space, or make it a tab")
        # An empty cell would shift the columns after it.
        if len(words) != width:
            raise file.fault(line, f"the link has {len(words)} columns, but that on line {file.rows[0][0]} has {width}")
        tail, head = (file.whole(line, _COLUMNS[i], words[i]) for i in (0, 1))
        if not (is_open := words[4].lower() not in ("inf", "infinity")):
            words[4] = "0"
        capacity, length, time, b, power = (file.number(line, _COLUMNS[i], words[i]) for i in range(2, 7))
        if capacity == 0 and b * time > 0:
            raise file.fault(line, "capacity must be above 0 where b and the free flow time are")
        if toll_weight and width <= _TOLL_COLUMN:
            raise file.fault(line, f"{_WEIGHTED} needs a toll in the ninth column, after the power and the speed")
        toll = file.number(line, "toll", words[_TOLL_COLUMN]) if toll_weight else 0.0
        charge = toll_weight * toll + distance_weight * length
        links.append((tail, head, capacity or 1.0, time, b, power, charge, is_open))
    if (stated := file.count("NUMBER OF LINKS")) not in (None, len(links)):
        line = file.metadata["NUMBER OF LINKS"][0]
        raise file.fault(line, f"<NUMBER OF LINKS> is {stated}, but the file has {len(links)}")
    tails, heads, capacities, times, bs, powers, charges, are_open = map(np.array, zip(*links, strict=True))
    if (stated := file.count("NUMBER OF NODES")) is not None and (found := len({*tails, *heads})) > stated:
        line = file.metadata["NUMBER OF NODES"][0]
        raise file.fault(line, f"<NUMBER OF NODES> is {stated}, but the links join {found}")
    return Network(tails, heads, capacities, times, bs, powers, file.count("FIRST THRU NODE") or 0, charges, are_open)


def _check_header(file: Document, reads_tolls: bool) -> None:
    """Columns are read by their place, so a header that puts one elsewhere, or names more of them, is refused."""
    first_line, first_row = file.rows[0]
    for line, comment in file.comments:
        header = re.sub(r"\([^)]*\)|[_;]", "", comment.lower())
        header = re.sub(r" (node|flow|time|limit|type)\b", r"\1", header)
        names = [name.strip() for name in header.split("\t" if "\t" in header.strip() else None) if name.strip()]
        places = {
            column: place
            for place, name in enumerate(names)
            for column, spelling in _SPELLINGS.items()
            if re.fullmatch(spelling, name)
        }
        is_header = line < first_line and len(places) >= 3 and re.match("init|tail|from|term|head|to", names[0])
        if not is_header:
            continue
        if any(min(place, len(_COLUMNS)) != column for column, place in places.items()):
            raise file.fault(line, f"the columns must be in the order {', '.join(_COLUMNS)}, with none left out")
        if reads_tolls and not "".join(names[_TOLL_COLUMN:]).startswith("toll"):
            raise file.fault(line, f"{_WEIGHTED} needs the toll in the ninth column, after the power and the speed")
        if first_line in file.with_empty_cell and (width := len(first_row.rstrip(" ;").split())) < len(names):
            raise file.fault(first_line, f"a cell is empty: the link has {width} values for {len(names)} columns")


def parse_trips(file: Document) -> dict[tuple[int, int], tuple[float, int]]:
    """For each pair of different zones with demand, in order: that demand, and the line that gives it.

    A line `Origin 1` is followed by entries `destination : demand;`.
    """
    entries: dict[tuple[int, int], tuple[float, int]] = {}
    origin = None
    for line, text in file.rows:
        if heading := re.fullmatch(r"origin ?([^ :;]+):?(.*)", text, re.IGNORECASE):
            origin, text = file.whole(line, "the origin", heading[1]), heading[2]
        if origin is None:
            raise file.fault(line, f"expected 'Origin' and a zone, as in a TNTP table of demand; got {text[:40]!r}")
        for entry in re.sub(" ?: ?", ":", text).replace(";", " ").split():
            zone, colon, demand = entry.partition(":")
            if not colon:
                raise file.fault(line, f"expected entries such as '2 : 100.0;'; got {entry[:40]!r}")
            pair = (origin, file.whole(line, "the destination", zone))
            if pair in entries:
                raise file.fault(line, f"demand from {origin} to {zone} was already given, on line {entries[pair][1]}")
            entries[pair] = (file.number(line, "demand", demand), line)
    between_zones = {pair: entry for pair, entry in sorted(entries.items()) if entry[0] > 0 and pair[0] != pair[1]}
    if not between_zones:
        raise InputError(f"{file.name} has no demand between two different zones")
    _check_total(file, [math.fsum(demand for demand, _ in each.values()) for each in (entries, between_zones)])
    return between_zones


def _check_total(file: Document, totals: list[float]) -> None:
    """The stated total exposes a file that was cut short. Published files round it, and their entries too."""
    if "TOTAL OD FLOW" not in file.metadata:
        return
    line, word = file.metadata["TOTAL OD FLOW"]
    stated = file.number(line, "<TOTAL OD FLOW>", word)
    rounding = 0.5 * 10.0 ** min(int(Decimal(word).as_tuple().exponent), 300)
    if all(abs(total - stated) > max(rounding, 1e-4 * stated) for total in totals):
        raise file.fault(
            line,
            f"<TOTAL OD FLOW> is {word}, but the entries sum to {totals[0]:.10g}. "
            "If none is missing, correct or delete this line.",
        )
