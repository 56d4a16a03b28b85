"""The second promise: a run that a release stored opens whole, and resumes.

The runs were made by each release's own code, and are never made again. test_manual.py guards the first promise.
"""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import ROOT
from release_runs import OWN_CODE

from mfg_agents import SB3Agent, load_network, load_run, resume_run


def arrays_in(tree):
    if isinstance(tree, dict | list | tuple):
        return [array for each in (tree.values() if isinstance(tree, dict) else tree) for array in arrays_in(each)]
    return [tree] if isinstance(tree, np.ndarray) else []


def assert_has_logged_rounds(result, stored):
    with (stored / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name in rows[0]:
        logged = [float(row[name] or "nan") for row in rows]
        np.testing.assert_array_equal(result.metrics[name][: len(rows)], logged, err_msg=name)


@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/support/stored-runs/*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_a_stored_run_opens_whole_and_resumes_with_its_rounds_kept(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "run")
    old = load_run(folder)
    assert_has_logged_rounds(old, stored)
    # By content, since a migration may give an array another name.
    opened = {array.tobytes() for array in arrays_in(old.to_tree())}
    with np.load(stored / "result.npz") as file:
        assert [name for name in file if name != "tree.json" and file[name].tobytes() not in opened] == []

    own = [part for part in ("game", "agent") if old.config[part] and old.config[part]["own_code"]]
    sources = {part: str(ROOT / OWN_CODE[old.config[part]["name"].rpartition(":")[2]]) for part in own}
    new = resume_run(folder, old.policy_round + 1, **sources)
    assert_has_logged_rounds(new, stored)
    assert_has_logged_rounds(load_run(folder), stored)
    has_finished = new.converged or new.config["solver"]["name"] == "convex"
    assert new.policy_round == old.policy_round + 1 or has_finished


@pytest.mark.parametrize(("name", "algorithm"), [("box-sac", "SAC"), ("dqn", "DQN"), ("ppo", "PPO")])
def test_a_deep_agent_that_is_given_again_keeps_the_defaults_of_its_release(name, algorithm, tmp_path):
    """A run with a `callback` or a `wrap` can be opened in no other way."""
    folder = shutil.copytree(ROOT / "tests/support/stored-runs/dbe956a" / name, tmp_path / "run")
    old = load_run(folder)
    had = old.config["agent"]["arguments"]

    def as_it_was_written(**changes):
        return SB3Agent(algorithm, steps=64, num_envs=8, policy_kwargs={"net_arch": [8]}, **changes)

    with pytest.raises(ValueError, match="had batch_size"):
        resume_run(folder, old.policy_round + 1, agent=as_it_was_written(batch_size=4))
    assert load_network(folder, agent=as_it_was_written()).batch_size == had["batch_size"]
    assert (
        resume_run(folder, old.policy_round + 1, agent=(agent := as_it_was_written())).policy_round > old.policy_round
    )
    assert (agent.model.batch_size, agent.decay) == (had["batch_size"], had["decay"])


@pytest.fixture
def released_ppo(tmp_path):
    return shutil.copytree(ROOT / "tests/support/stored-runs/dbe956a/ppo", tmp_path / "run")


def test_a_subclass_from_the_users_module_keeps_the_defaults_of_its_release(released_ppo):
    class Mine(SB3Agent):
        pass

    config = json.loads((released_ppo / "config.json").read_text())
    config["agent"] |= {"name": "mine:Mine", "class": "Mine", "own_code": True}
    config["agent"]["arguments"]["revision"] = 2
    (released_ppo / "config.json").write_text(json.dumps(config))
    model = load_network(released_ppo, agent=Mine("PPO", 64, 8, policy_kwargs={"net_arch": [8]}))
    assert model.policy.activation_fn.__name__ == "Tanh"


def test_a_run_of_the_users_own_algorithm_names_it_when_it_gets_another(released_ppo):
    config = json.loads((released_ppo / "config.json").read_text())
    config["agent"]["arguments"]["algorithm"] = {"$object": "MyPPO"}
    (released_ppo / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match=r"had algorithm=.*MyPPO"):
        load_network(released_ppo, agent=SB3Agent("DQN", 64))
