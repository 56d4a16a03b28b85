"""The model that a round builds, against what Stable-Baselines3 would build and do by itself."""

import tomllib

import numpy as np
import pytest
import torch
from helpers import assert_same_numbers
from stable_baselines3.common.callbacks import BaseCallback

from mfg_agents import FictitiousPlay, QLearningAgent, SB3Agent, Task, resume_run
from mfg_envs import InputError, make_env, make_vec_env
from mfg_envs.games import BeachBar, Execution

GAME, BOX_GAME = BeachBar(5, 2), Execution(horizon=2)


def train(agent, seed=0, game=GAME):
    agent.best_response(make_vec_env(game, num_envs=agent.num_envs, observation="features"), seed)
    return agent.state_dict()["memory"]


@pytest.mark.parametrize("make", [lambda: QLearningAgent(100), lambda: SB3Agent(steps=64)])
def test_an_agent_counts_its_rounds(make):
    agent = make()
    for rounds in range(2):
        assert agent.rounds_trained == rounds
        agent.best_response(make_env(GAME), 0)


@pytest.mark.parametrize("settings", [{"algorithm": "QRDQN"}, {"algorithm": "A2C", "use_rms_prop": True}])
def test_the_optimiser_gets_its_arguments(settings):
    agent = SB3Agent(steps=64, policy_kwargs={"optimizer_kwargs": {"weight_decay": 0.25}}, **settings)
    assert train(agent)["optimiser"]["param_groups"][0]["weight_decay"] == 0.25


def test_ars_goes_on_from_its_weights():
    agent = SB3Agent("ARS", steps=8, n_delta=2, learning_rate=1e-9)
    for weights in train(agent)["weights"].values():
        weights.fill_(0.5)
    for weights in train(agent, 1)["weights"].values():
        np.testing.assert_allclose(weights, 0.5, atol=1e-3)


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="is not available"):
        SB3Agent("DQN", device=f"cuda:{torch.cuda.device_count()}")


def test_training_on_the_cpu_seeds_no_gpu(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    train(SB3Agent(steps=64))
    assert seeds == []


def test_the_log_shows_the_mean_return(capsys):
    train(SB3Agent("PPO", steps=64, verbose=1))
    assert "ep_rew_mean" in capsys.readouterr().out


@pytest.mark.parametrize("algorithm", ["PPO", "MaskablePPO", "A2C", "TRPO", "DQN", "QRDQN", "SAC", "TD3", "CrossQ"])
def test_our_optimiser_differs_from_the_librarys_only_in_what_we_set(algorithm):
    agent = SB3Agent(algorithm, 8, 4)
    game = BOX_GAME if algorithm in ("SAC", "TD3", "CrossQ") else GAME
    train(agent, game=game)
    settings = agent.configure(Task(game))
    shared = {name: settings[name] for name in ("batch_size", "buffer_size", "use_rms_prop") if name in settings}
    stock = type(agent.model)("MlpPolicy", agent.model.env, policy_kwargs={"net_arch": [2]}, **shared)
    ours, theirs = (getattr(model, "actor", model.policy).optimizer.param_groups[0] for model in (agent.model, stock))
    assert {name for name in ours.keys() - {"lr", "params"} if ours[name] != theirs[name]} == {"fused"}


class Rates(BaseCallback):
    """Notes the learning rate of each update."""

    def _on_training_start(self):
        self.rates, network = [], getattr(self.model, "critic", self.model.policy)
        network.optimizer.register_step_pre_hook(lambda each, *_: self.rates.append(each.param_groups[0]["lr"]))

    def _on_step(self):
        return True


@pytest.mark.parametrize(
    ("algorithm", "settings", "last"),
    [
        ("PPO", {"n_steps": 16}, 1),
        ("PPO", {"n_steps": 32}, 1),
        ("PPO", {"n_steps": 8}, 0.1),
        ("DQN", {"learning_starts": 50}, 0.1),
        ("TD3", {"train_freq": 16}, 1),
        ("SAC", {}, 0.1),
    ],
)
def test_a_round_starts_at_its_full_rate_however_long_the_rollouts(algorithm, settings, last):
    agent = SB3Agent(algorithm, 64, 4, learning_rate=0.01, callback=Rates(), **settings)
    train(agent, game=BOX_GAME if algorithm in ("SAC", "TD3") else GAME)
    assert (agent.callback.rates[0], agent.callback.rates[-1]) == pytest.approx((0.01, 0.01 * last))


def test_an_algorithm_has_the_defaults_of_its_family():
    def defaults(algorithm):
        settings = SB3Agent(algorithm).configure(Task(BOX_GAME))
        return settings["learning_rate"], settings["gradient_steps"]

    assert defaults("DDPG") == defaults("TD3") != defaults("SAC") == defaults("CrossQ") == defaults("TQC")


def test_tqc_drops_the_librarys_share_of_its_quantiles():
    train(agent := SB3Agent("TQC", 8, 4), game=BOX_GAME)
    assert (agent.model.top_quantiles_to_drop_per_net, agent.model.critic.n_quantiles) == (2, 25)


def test_a_file_names_classes_and_its_run_resumes(tmp_path):
    settings = tomllib.loads(
        """
        rollout_buffer_class = "RolloutBuffer"
        policy_kwargs = {activation_fn = "ReLU", optimizer_class = "adamw"}
        """
    )
    FictitiousPlay(GAME, agent := SB3Agent("PPO", 64, **settings)).run(1, tmp_path)
    assert type(agent.model.policy.optimizer) is torch.optim.AdamW
    assert type(agent.model.policy.mlp_extractor.policy_net[1]) is torch.nn.ReLU
    assert_same_numbers(resume_run(tmp_path, 2), FictitiousPlay(GAME, SB3Agent("PPO", 64, **settings)).run(2))


@pytest.mark.parametrize(
    ("algorithm", "settings", "message"),
    [
        ("PPO", {"policy_kwargs": {"activation_fn": "RelUU"}}, "^Unknown activation_fn 'RelUU'. Did you mean ReLU"),
        ("PPO", {"policy_kwargs": {"optimizer_kwargs": {"weight_decy": 1}}}, "Did you mean weight_decay"),
        ("PPO", {"policy_kwargs": "ReLU"}, "policy_kwargs must be a dict"),
        ("PPO", {"policy_kwargs": {"squash_output": True}}, "^PPO refuses these settings: squash_output"),
        ("PPO", {"use_sde": True, "policy_kwargs": {"net": 1}}, "^PPO refuses these settings: .*'net'"),
        ("TD3", {"train_freq": (1, "episode")}, "in episodes needs num_envs=1; got 128"),
        ("PPO", {"num_envs": 10**9}, "num_envs is too large"),
    ],
)
def test_a_refusal_names_the_cause_before_any_round(algorithm, settings, message):
    with pytest.raises(InputError, match=message):
        FictitiousPlay(BOX_GAME, SB3Agent(algorithm, **settings))


def test_one_environment_may_train_after_each_episode():
    train(agent := SB3Agent("TD3", 12, 1, train_freq=[1, "episode"], gradient_steps=1), game=BOX_GAME)
    assert agent.model._n_updates == agent.model._episode_num > 0
