"""Prints pip constraints that hold each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

# constraints.txt pins torch: pip would fetch any other release with about 3 GB of CUDA libraries.
PINNED_ELSEWHERE = {"torch"}
EXTRAS = ("deep", "cluster", "convex", "tune")


def lowest_versions(pyproject: Path) -> list[str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    extras = [requirement for extra in EXTRAS for requirement in project["optional-dependencies"][extra]]
    pins = []
    for requirement in [*project["dependencies"], *extras]:
        floor = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,.*)?", requirement)
        if floor is None:
            raise SystemExit(f"{requirement} has no lowest version. Write it as NAME>=VERSION.")
        if floor[1] not in PINNED_ELSEWHERE:
            pins.append(f"{floor[1]}=={floor[2]}")
    return pins


if __name__ == "__main__":
    print("\n".join(lowest_versions(Path(__file__).parents[1] / "pyproject.toml")))
