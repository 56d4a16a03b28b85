"""Stores what a release must keep, with the code of its commit: `python make_release.py [COMMIT]`."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from release_runs import OWN_CODE, RUNS

SUPPORT = Path(__file__).resolve().parent
ROOT = SUPPORT.parents[1]
RELEASES, STORED_RUNS = SUPPORT / "releases", SUPPORT / "stored-runs"
PACKAGES = {"mfg_envs": "mfg_envs", "mfg_agents": "agents", "mfg_scripts": "scripts"}
STORED_ROUND, LAST_ROUND = 2, 6


def own_parts(config, root):
    """The arguments of `resume_run` that name a run's own code again."""
    parts = [part for part in ("game", "agent") if config[part] and config[part]["own_code"]]
    return {part: str(root / OWN_CODE[config[part]["name"].rpartition(":")[2]]) for part in parts}


def has_deep_agent(config):
    return (config["agent"] or {}).get("class") == "SB3Agent"


def numbers_of(result, folder):
    """What `resumed.npz` holds: the metrics without timings, the flow, a table of a policy, and an agent's weights."""
    numbers = {name: values for name, values in result.metrics.items() if name != "seconds"}
    numbers |= {"flow": result.flow} if isinstance(result.flow, np.ndarray) else result.flow._asdict()
    if isinstance(result.policy, np.ndarray):
        numbers["policy"] = result.policy
    with np.load(folder / "checkpoint.npz") as checkpoint:
        return numbers | {name: checkpoint[name] for name in checkpoint if ".weights." in name}


def store_run(name):
    import tomli_w

    from mfg_agents import load_run, resume_run
    from mfg_scripts.cli import main

    settings = {**RUNS[name], "iterations": STORED_ROUND, "seed": 1, "out": name}
    game = settings.pop("game")  # In the file, its path would be made absolute, and stored so.
    Path("run.toml").write_text(tomli_w.dumps(settings))
    # The status is 1 where so few rounds miss a solver's tolerance.
    if main(["train", game, "--config", "run.toml"]) > 1:
        sys.exit(f"The run {name} failed. Mend its line in release_runs.py.")
    config, copy = load_run(name).config, shutil.copytree(name, Path("resumed", name))
    result = resume_run(copy, STORED_ROUND + 1 if has_deep_agent(config) else LAST_ROUND, **own_parts(config, Path()))
    np.savez_compressed(Path(name, "resumed.npz"), **numbers_of(result, copy))


def as_json(snapshot):
    """A line for each name, so that two releases can be compared by eye."""

    def section(entries):
        if isinstance(entries, list):
            return json.dumps(entries)
        lines = [f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        return "{\n" + ",\n".join(lines) + "\n  }"

    return "{\n" + ",\n".join(f'  "{key}": {section(value)}' for key, value in snapshot.items()) + "\n}\n"


def store(names):
    """This runs in the commit's own tree, and imports its packages."""
    from public_interface import snapshot

    from mfg_agents import registry

    if not Path(registry.__file__).resolve().is_relative_to(Path.cwd()):
        sys.exit(f"{registry.__file__} was imported in place of the commit's own code")
    for kind in ("solver", "agent", "density"):
        if missing := set(registry.names(kind)) - {run.get(kind) for run in RUNS.values()}:
            sys.exit(f"No stored run would have the {kind} {min(missing)}. Add one to release_runs.py.")
    Path("interface.json").write_text(as_json(snapshot(Path())))
    for name in names:
        store_run(name)


def git(*words):
    done = subprocess.run(["git", *words], cwd=ROOT, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit("Name a commit of this repository, as in `make release COMMIT=HEAD`.")
    return done.stdout


def check_out(commit, tree):
    """The commit's files, with its packages under their import names, and today's code of the stored runs' parts."""
    subprocess.run(["tar", "-x", "-C", tree], input=git("archive", commit), check=True)
    (tree / "packages").mkdir()
    for name, folder in PACKAGES.items():
        (tree / "packages" / name).symlink_to(tree / folder)
    for source in OWN_CODE.values():
        file = source.partition(":")[0]
        shutil.copy(ROOT / file, tree / file)


def release(revision="HEAD"):
    commit = git("rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}").decode()[:7]
    interface, runs = RELEASES / f"{commit}.json", STORED_RUNS / commit
    for path in (interface, runs):
        if path.exists():
            sys.exit(f"{path.relative_to(ROOT)} exists, and what a release has stored is never replaced.")
    earlier = {run.name for file in RELEASES.glob("*.json") for run in STORED_RUNS.glob(f"{file.stem}/*")}
    names = [name for name in RUNS if name not in earlier]
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch)
        check_out(commit, tree)
        variables = {**os.environ, "PYTHONPATH": f"{tree / 'packages'}{os.pathsep}{SUPPORT}"}
        code = f"import make_release; make_release.store({names})"
        if subprocess.run([sys.executable, "-P", "-c", code], cwd=tree, env=variables).returncode:
            sys.exit("Nothing was stored.")
        for name in names:
            # Resuming writes TensorBoard's events anew.
            shutil.copytree(tree / name, runs / name, ignore=shutil.ignore_patterns("events.*", ".lock"))
        shutil.copy(tree / "interface.json", interface)
    print(f"Stored the interface of {commit} and {len(names)} runs under {SUPPORT.relative_to(ROOT)}. Commit them.")


if __name__ == "__main__":
    release(*sys.argv[1:])
