"""Stores the runs of a release, with the code of its commit: `python make_release.py [COMMIT]`."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from release_runs import OWN_CODE, RUNS

SUPPORT = Path(__file__).resolve().parent
ROOT = SUPPORT.parents[1]
STORED_RUNS = SUPPORT / "stored-runs"
PACKAGES = {"mfg_envs": "mfg_envs", "mfg_agents": "agents", "mfg_scripts": "scripts"}
ROUNDS = 2


def store_run(name):
    import tomli_w

    from mfg_scripts.cli import main

    if callable(RUNS[name]):
        RUNS[name]().run(ROUNDS, out=name)
        return
    settings = {**RUNS[name], "iterations": ROUNDS, "seed": 1, "out": name}
    game = settings.pop("game")  # In the file, its path would be made absolute, and stored so.
    Path("run.toml").write_text(tomli_w.dumps(settings))
    # The status is 1 where so few rounds miss a solver's tolerance.
    if main(["train", game, "--config", "run.toml"]) > 1:
        sys.exit(f"The run {name} failed. Mend its line in release_runs.py.")


def store(names):
    """This runs in the commit's own tree, and imports its packages."""
    from mfg_agents import registry

    if not Path(registry.__file__).resolve().is_relative_to(Path.cwd()):
        sys.exit(f"{registry.__file__} was imported in place of the commit's own code")
    for kind in ("solver", "agent", "density"):
        if missing := set(registry.names(kind)) - {run.get(kind) for run in RUNS.values() if not callable(run)}:
            sys.exit(f"No stored run would have the {kind} {min(missing)}. Add one to release_runs.py.")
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
    runs = STORED_RUNS / commit
    if runs.exists():
        sys.exit(f"{runs.relative_to(ROOT)} exists, and what a release has stored is never replaced.")
    names = [name for name in RUNS if not any(STORED_RUNS.glob(f"*/{name}"))]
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
    print(f"Stored {len(names)} runs under {runs.relative_to(ROOT)}. Commit them.")


if __name__ == "__main__":
    release(*sys.argv[1:])
