"""Brings the files of a run that an earlier release stored to the present format, as they are read.

No other module knows of earlier formats. Each file carries its own `format_version`, because a kill may fall between
the writing of two of them. The `.npz` files of formats 1 to 3 carry none.
"""

import math
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from mfg_agents.runs.storage import Json, load_tree
from mfg_envs.arrays import Array

FORMAT_VERSION = 4

#: By built-in name, the arguments that formats 1 to 3 left out, with the values that those runs had.
_UNSTORED_ARGUMENTS: dict[str, Json] = {
    "Braess-v0": {"toll_weight": 0.0, "distance_weight": 0.0},
    "q-learning": {"visit_decay": 0.0, "greedy_episodes": 0.0},
    "sb3": dict.fromkeys(("logit_range", "normalize_advantage", "max_grad_norm")),
}
#: The record that an `SB3Agent` gave of itself is known by these, whatever its class and its module.
_DEEP_AGENT = {"steps", "num_envs", "policy", "gamma", "learning_rate", "device", "policy_kwargs"}
#: What could be assigned to a game, and is among its overrides.
_ASSIGNED = ("discount", "initial")


def _is_current(file: Json) -> bool:
    return file.get("format_version") == FORMAT_VERSION


def migrate_config(config: Json) -> Json:
    """The contents of `config.json`."""
    if _is_current(config):
        return config
    for part in filter(None, (config[kind] for kind in ("game", "solver", "agent", "density"))):
        part["arguments"] = _UNSTORED_ARGUMENTS.get(part["name"], {}) | part["arguments"]
        if part["arguments"].keys() >= _DEEP_AGENT:
            part.setdefault("from_call", False)
        if part["arguments"].keys() >= _DEEP_AGENT or part["class"] == "SB3Agent":
            part["arguments"].pop("revision", None)
        # Only a run that was started from Python names a part by one of these modules.
        part.setdefault("from_call", ":" in part["name"] and not part["name"].startswith(("__main__:", "mfg_user_")))
    if config["game"]["name"].startswith("gym:") and config["game"]["class"] != "GymnasiumGame":
        config["game"]["arguments"].setdefault("trust_table", True)
    config["game"] |= {key: new for key, new in config["game"].get("assigned", {}).items() if key in _ASSIGNED}
    config.pop("corrections", None)
    return config | {"format_version": FORMAT_VERSION}


def migrate_result(tree: Json, metrics: dict[str, Array]) -> Json:
    """The contents of `result.npz`. It may add columns to the run's `metrics`."""
    if _is_current(tree):
        return tree
    kind = tree.setdefault("kind", "tables")
    tree["grid"] |= tree.pop("grid_labels", {})
    if kind == "crowds":
        tree.setdefault("own_flow", tree["flow"])
    tree.setdefault("scoring", _scoring(kind, metrics))
    # Together these mark a run of `solve`. A user's own solver may have logged any one of them.
    if metrics.keys() >= {"converged", "progress", "relative_exploitability", "sweeps"}:
        tree["converged"] = bool(metrics["converged"][metrics["iteration"] == tree["round"]].any())
    for name, score in tree.pop("copy_scores", {}).items():  # The stored policy is a copy, fitted to the logged one.
        metrics[f"copy_{name}"] = np.where(metrics["iteration"] == tree["round"], score, math.nan)
    return tree


def _scoring(kind: str, columns: Collection[str]) -> Json:
    """The fields of `Scoring`, read off the log."""
    sees_crowd = kind == "crowds"
    if "exploitability" not in columns:
        return {
            "kind": "lower bound",
            "has_errors": kind != "tables",
            "has_upper_bound": sees_crowd,
            "over_starts": sees_crowd,
        }
    return {"kind": "estimate", "has_errors": True} if kind == "continuous" else {"over_starts": sees_crowd}


def migrate_checkpoint(tree: Json, result_file: Path) -> Json:
    """The contents of `checkpoint.npz`."""
    if _is_current(tree):
        return tree
    comparable = list(tree["metrics"])
    if "curves" not in tree:  # The first release took some unequal actions as ties.
        comparable = [name for name in comparable if name != "exploitability"]
    for state in _dicts_in(tree["solver"]):
        if state.get("is_lost"):  # Of a response with the user's own memory, there is only the result's fitted copy.
            state["recurrent"], comparable = load_tree(result_file)["policy"], []
        _migrate_state(state, tree["round"])
    return {"curves": {}, "fingerprint": None, "flow": None, "comparable": comparable, **tree}


def _dicts_in(value: object) -> Iterator[Json]:
    """A user's solver may keep the state of a built-in part at any depth."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for item in value if isinstance(value, list | tuple) else ():
        yield from _dicts_in(item)


def _migrate_state(state: Json, rounds: int) -> None:
    """Each built-in part is known by the keys of its state."""
    if "next_response" in state:  # A `Responder`. Sums that lack their first rounds give no score.
        state.setdefault("gaps", (math.nan, math.nan) if rounds else (0.0, 0.0))
    if has_network := state.keys() >= {"additions", "network"}:  # An average that is a network.
        state |= {"response": state.pop("recurrent", None), "played": None}
    if has_network or "idle_policy" in state:  # Fictitious play.
        state.setdefault("responses", rounds)
        state.setdefault("weight", 1)
    if state.keys() >= {"score", "density"}:  # Mirror descent.
        state.setdefault("first_policy", None)
    if state.keys() >= {"lowest", "sweeps"} and "latest" not in state:  # A search goes on from its best table.
        state |= {"stepper": None, "stable": None}
    if state.keys() >= {"branches", "moves", "outcomes"}:  # Dyna's model.
        state.setdefault("legal", None)
    if state.keys() >= {"round", "memory", "rewards"} and isinstance(state["memory"], dict):  # `SB3Agent`.
        unstored = {"normalisers": [], "logit_range": 0.0, "default_layers": {"net_arch": [64, 64]}}
        state["memory"] = unstored | state["memory"]
