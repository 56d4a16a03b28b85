"""Settings under which Stable-Baselines3's algorithms learn a response in one short round.

The library's own defaults assume one long run. An algorithm gets those of these settings that its constructor
names, so a new one needs no entry here.
"""

import math
from typing import Any

from mfg_envs.arguments import parameters_of

MAX_ENVS = 128
_BASE_STEPS, _BASE_CELLS = 32_768, 4800


def default_steps(shape: tuple[int, ...]) -> int:
    """32,768 for the beach bar, and growing with the fourth root of the game's size."""
    steps = _BASE_STEPS * (math.prod(shape) / _BASE_CELLS) ** 0.25
    return max(round(steps / 4096), 2) * 4096


def default_settings(algorithm: Any, steps: int, num_envs: int, discount: float) -> dict[str, Any]:
    accepted = parameters_of(algorithm)
    settings: dict[str, Any] = {"gamma": discount, "learning_rate": 5e-3, "device": "cpu"}
    if "buffer_size" in accepted:  # It replays transitions.
        settings |= {
            "buffer_size": steps + num_envs,
            "learning_starts": steps // 16,
            "batch_size": 512,
            "train_freq": 1,
            "gradient_steps": 1,
            "target_update_interval": 2 * num_envs,
            "exploration_initial_eps": 1.0,
            "exploration_final_eps": 0.3,
            "exploration_fraction": 0.5,
        }
    else:
        # One that passes over a rollout several times gains from a long one.
        n_steps = 16 if "n_epochs" in accepted else 2
        settings |= {
            "n_steps": n_steps,
            "batch_size": min(1024, n_steps * num_envs),
            "n_epochs": 4,
            "gae_lambda": 0.3,
            "ent_coef": 0.03,
            "use_rms_prop": False,
        }
    network = {"net_arch": [64, 64], "n_quantiles": 8, "optimizer_kwargs": {"fused": True}}
    in_network = parameters_of(algorithm.policy_aliases.get("MlpPolicy", object))
    settings["policy_kwargs"] = {name: value for name, value in network.items() if name in in_network}
    return {name: value for name, value in settings.items() if name in accepted}
