"""The settings under which Stable-Baselines3's algorithms learn a response in one short round, and their checks.

The library's own defaults assume one long run. An algorithm gets those of our defaults that its constructor
names, so a new one needs no entry here.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from gymnasium import spaces

from mfg_envs._support.arguments import parameters_of, spell_arguments
from mfg_envs._support.checks import as_integer, as_positive, as_probability
from mfg_envs.continuous.gymnasium_game import LONGEST_SHORT_EPISODE, GymnasiumGame
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import ParticleEpisodes
from mfg_envs.envs.episodes import TableSpec
from mfg_envs.envs.layers import AnyEnv, crowd_episodes, episodes_of, spec_of
from mfg_envs.envs.simulator import Simulator
from mfg_envs.errors import InputError, import_extra, match_name
from mfg_envs.game import Game

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv

_COUNTS = {"batch_size": 1, "buffer_size": 1, "n_steps": 1, "n_epochs": 1, "learning_starts": 0}
_SHARES = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")
#: The arguments that take a class, each with the module in which a name for one is looked up.
_CLASSES = {
    "activation_fn": "torch.nn.modules.activation",
    "optimizer_class": "torch.optim",
    "features_extractor_class": "stable_baselines3.common.torch_layers",
    "replay_buffer_class": "stable_baselines3.common.buffers",
    "rollout_buffer_class": "stable_baselines3.common.buffers",
}


class Kind(NamedTuple):
    """The agent's own defaults on one kind of game."""

    #: What a response is there: a "table", or a function of "particles" or of the crowds on "paths".
    form: str
    #: The steps in a round on a game of `cells` cells. They grow with the cells to the power `growth`, and are rounded
    #: to at least `least_blocks` whole blocks: however small the game, a network needs steps to change its mind.
    steps: int
    cells: int = 1
    growth: float = 0.0
    block: int = 4096
    least_blocks: int = 1
    #: The factor on `decay`, and the share of a round's learning rate that is left at its end.
    decay: float = 1.0
    last_rate: float = 0.1
    logit_range: float | None = 1.0
    #: That of the stock network. None leaves it to the algorithm.
    activation: str | None = None


FINITE = Kind("table", 32_768, cells=4800, growth=0.25, least_blocks=4)
CONTINUOUS = Kind("particles", 32_768)
#: A Gymnasium environment with a long horizon. A policy that stays sure of itself goes on fleeing the crowd to one
#: side, and one that is made too unsure loses its skill.
LONG_EPISODES = Kind("particles", 32_768, logit_range=3.0)
# A policy that moves far against frozen crowds overshoots once the crowds play it, so each round moves it a little.
MANY_STARTS = Kind("paths", 8192, 1536, 0.25, 8192, decay=2.0, last_rate=1.0, logit_range=None, activation="ReLU")
SELF_PLAY = Kind("table", 8192, 1536, 0.25, 8192, decay=2.0, logit_range=None)


class Task(NamedTuple):
    """What a model must know of a game before it samples it."""

    kind: Kind
    #: Nodes, states and actions. Real states or actions count their axes.
    shape: tuple[int, ...]
    discount: float
    has_box_actions: bool = False

    @classmethod
    def of_game(cls, game: Game | ContinuousGame | Simulator | TableSpec, sees_crowd: bool = False) -> Self:
        if not isinstance(game, ContinuousGame):
            return cls(MANY_STARTS if sees_crowd else FINITE, game.shape, game.discount)
        actions = game.action_space
        count = actions.shape[0] if isinstance(actions, spaces.Box) else int(actions.n)
        shape = game.scenarios.n_nodes, game.state_space.shape[0], count
        is_long = isinstance(game, GymnasiumGame) and shape[0] > LONGEST_SHORT_EPISODE
        return cls(LONG_EPISODES if is_long else CONTINUOUS, shape, game.discount, isinstance(actions, spaces.Box))

    @classmethod
    def of_env(cls, env: AnyEnv) -> Self:
        inner = episodes_of(env)
        game = inner.game if isinstance(inner, ParticleEpisodes) else spec_of(env)
        return cls.of_game(game, sees_crowd=crowd_episodes(env) is not None)

    @property
    def default_steps(self) -> int:
        kind = self.kind
        steps: float = kind.steps * (math.prod(self.shape) / kind.cells) ** kind.growth
        if kind is LONG_EPISODES:
            steps = max(steps, 16 * self.shape[0])
        return max(round(steps / kind.block), kind.least_blocks) * kind.block

    def most_envs(self, steps: int) -> float:
        """Each round starts all episodes afresh, so with more side by side it would never see their ends."""
        if self.kind is not LONG_EPISODES:
            return math.inf
        # A power of 2, so that whole batches fill a rollout.
        return min(1 << max((steps // (4 * self.shape[0])).bit_length() - 1, 0), 64)


class Plan(NamedTuple):
    """The arguments of `SB3Agent`, worked out for one game."""

    algorithm: "type[BaseAlgorithm]"
    task: Task
    steps: int
    #: The arguments of the algorithm's constructor.
    settings: dict[str, Any]
    decay: float
    dueling: bool
    logit_range: float | None
    centre: bool
    callback: object
    wrap: "Callable[[VecEnv], VecEnv] | None"
    revision: int


def default_settings(
    algorithm: "type[BaseAlgorithm]", task: Task, steps: int, num_envs: int, revision: int
) -> dict[str, Any]:
    """Our defaults for the algorithm's constructor. Each row that applies is laid over those above it."""
    from stable_baselines3 import TD3

    accepted = parameters_of(algorithm)
    box, crowd = task.has_box_actions, task.kind is MANY_STARTS
    replays, has_epochs = "buffer_size" in accepted, "n_epochs" in accepted
    is_deterministic = issubclass(algorithm, TD3) if revision > 1 else "policy_delay" in accepted
    # All episodes keep the same time, so a long first rollout lets the first updates see most of the horizon.
    rollout = min(max(steps // num_envs // 8, 1), 32)

    def rollouts(n_steps: int, largest_batch: int) -> dict[str, object]:
        return {"n_steps": n_steps, "batch_size": min(largest_batch, n_steps * num_envs)}

    rows: list[tuple[bool, Mapping[str, object]]] = [
        (True, {"gamma": task.discount, "learning_rate": 3e-3 if box else 5e-3, "device": "cpu"}),
        # The critic was trained against the last flow, so advantages lean on the rewards as far as noise allows.
        (not replays, {"n_epochs": 4, "gae_lambda": 0.8, "ent_coef": 0.0 if box else 0.03, "use_rms_prop": False}),
        # One that passes over a rollout several times gains from a long one.
        (not replays and box, rollouts(16 if has_epochs else 4, 512)),
        (not replays and not box, rollouts(8, 1024) if has_epochs else {**rollouts(2, 1024), "gae_lambda": 0.6}),
        # Shorter rollouts miss a cost at the end of the game for several rounds, which the average keeps.
        (not replays and not box and takes_masks(algorithm), {**rollouts(16, 1024), "gae_lambda": 0.95}),
        (replays and not box, {
            "buffer_size": steps + num_envs, "learning_starts": steps // 16, "batch_size": 512,
            "train_freq": 1, "gradient_steps": 1, "target_update_interval": 2 * num_envs,
            "exploration_initial_eps": 1.0, "exploration_final_eps": 0.3, "exploration_fraction": 0.5,
        }),
        # Random actions at the start of each round would leave the states that matter, and swamp the rewards' scale.
        (replays and box, {
            "buffer_size": steps + rollout * num_envs, "learning_starts": 0, "batch_size": 256, "n_steps": 5,
            "train_freq": rollout, "gradient_steps": max(rollout * num_envs // 80, 1),
            "ent_coef": "auto_0.05", "tau": 0.05,
        }),
        # A faster deterministic actor follows an untrained critic to a bound, where its gradient vanishes.
        # Its targets move only when the actor does, and so move further.
        (replays and box and is_deterministic, {
            "learning_rate": 2e-3, "gradient_steps": max(rollout * num_envs // 48, 1),
            "policy_delay": 6, "tau": 0.2, "target_policy_noise": 0.05,
        }),
        (crowd and replays, {"learning_rate": 2e-3}),
        # The critic sees the crowd too, so it stays valid from round to round and advantages can lean on it.
        (crowd and not replays, {"learning_rate": 3e-3, "ent_coef": 0.05, "gae_lambda": 0.4}),
        (crowd and has_epochs, {**rollouts(math.ceil(min(steps, task.kind.block) / num_envs), 512), "n_epochs": 2}),
        (task.kind is SELF_PLAY and not replays, {"learning_rate": 2e-3, "ent_coef": 0.1}),
        (task.kind is SELF_PLAY and has_epochs, {**rollouts(32, 1024), "n_epochs": 1}),
        (task.kind is LONG_EPISODES and has_epochs, {
            **rollouts(max(min(steps, 8192) // num_envs, 1), 512), "n_epochs": 6 if box else 4, "gae_lambda": 0.9,
            "learning_rate": 3e-3 if box else 5e-3, "ent_coef": 0.0 if box else 0.03,
        }),
        # A memory learns only from what lies within one rollout.
        (has_memory(algorithm) and task.kind is not LONG_EPISODES, {
            **rollouts(min(max(task.shape[0], 16), max(steps // num_envs, 1)), 1024), "gae_lambda": 0.95,
        }),
    ]  # fmt: skip
    settings = {name: value for applies, row in rows if applies for name, value in row.items()}

    network: dict[str, object] = {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}}
    if box and not replays:
        network["log_std_init"] = -1.0
    if revision == 1 or "top_quantiles_to_drop_per_net" not in accepted:  # That count assumes the library's quantiles.
        network["n_quantiles"] = 8
    network["lstm_hidden_size"] = 32
    in_network = parameters_of(algorithm.policy_aliases.get(stock_policy(algorithm), object))
    settings["policy_kwargs"] = {name: value for name, value in network.items() if name in in_network}
    return {name: value for name, value in settings.items() if name in accepted}


def fitted_to(
    given: Mapping[str, Any], defaults: dict[str, Any], algorithm: "type[BaseAlgorithm]", task: Task, num_envs: int
) -> dict[str, Any]:
    """The user's settings, and our defaults as far as they go with those."""
    defaults = dict(defaults)
    if given.get("optimize_memory_usage") or given.get("replay_buffer_class"):
        defaults.pop("n_steps", None)  # Only the library's own buffer, at its full size, sums several steps.
    settings = {**defaults, **given}
    if given.get("optimize_memory_usage") and task.shape[0] > 1:
        # That buffer cannot mark the episodes that a time limit cuts short, and with a horizon there are none.
        buffer = given.get("replay_buffer_kwargs") or {}
        settings["replay_buffer_kwargs"] = {"handle_timeout_termination": False, **buffer}
    if settings["policy"] == defaults["policy"] and "policy_kwargs" in defaults:
        ours, theirs = dict(defaults["policy_kwargs"]), given.get("policy_kwargs") or {}
        if "optimizer_class" in theirs or settings.get("use_rms_prop"):
            ours.pop("optimizer_kwargs", None)  # They are Adam's.
        settings["policy_kwargs"] = ours | theirs
    if "gae_lambda" in settings:
        # One sample has no spread by which to divide its advantage. Only PPO itself skips a last batch of one.
        rollout = settings["n_steps"] * num_envs
        batch = min(settings.get("batch_size") or rollout, rollout)
        while "batch_size" in defaults.keys() - given.keys() and rollout % batch == 1:
            settings["batch_size"] = batch = batch + 1
        is_alone = batch == 1 or (rollout % batch == 1 and (has_memory(algorithm) or takes_masks(algorithm)))
        if is_alone and "normalize_advantage" in parameters_of(algorithm):
            settings["normalize_advantage"] = False
    return settings


def require_suitable(algorithm: "type[BaseAlgorithm]", task: Task) -> None:
    """Refuse an algorithm that cannot take the game's actions, or that would learn another game."""
    name, accepted = algorithm.__name__, parameters_of(algorithm)
    if task.has_box_actions and (has_q_network(algorithm) or takes_masks(algorithm)):
        raise InputError(f"{name} needs discrete actions, and this game's are a Box. Use ppo, a2c, sac or td3.")
    if not task.has_box_actions and "action_noise" in accepted:
        raise InputError(f"{name} needs a Box of actions, and this game has discrete actions. Use dqn, ppo or a2c.")
    if task.discount < 1 and "gamma" not in accepted:
        raise InputError(f"{name} takes no gamma, so it would ignore this game's discount of {task.discount}. Use ppo.")
    if has_memory(algorithm) and task.kind is MANY_STARTS:
        raise InputError("With starts the crowd moves exactly, and only a sampled one can carry a memory. Use ppo.")


def has_q_network(algorithm: "type[BaseAlgorithm]") -> bool:
    from sb3_contrib import QRDQN
    from stable_baselines3 import DQN

    return issubclass(algorithm, DQN | QRDQN)


def has_memory(algorithm: "type[BaseAlgorithm]") -> bool:
    return "MlpLstmPolicy" in algorithm.policy_aliases


def stock_policy(algorithm: "type[BaseAlgorithm]") -> str:
    return "MlpLstmPolicy" if has_memory(algorithm) else "MlpPolicy"


def takes_masks(algorithm: "type[BaseAlgorithm]") -> bool:
    return "use_masking" in parameters_of(algorithm.learn)


def _classes_in(*modules: str) -> dict[str, type]:
    members = {name: each for module in modules for name, each in vars(import_extra(module, "deep")).items()}
    return {name: each for name, each in members.items() if isinstance(each, type)}


def find_algorithm(algorithm: str | type) -> "tuple[str | type, type[BaseAlgorithm]]":
    """What a run stores for the algorithm (its name, if the libraries have it), and its class."""
    classes = _classes_in("stable_baselines3", "sb3_contrib")
    library = {name: each for name, each in classes.items() if hasattr(each, "policy_aliases")}
    if isinstance(algorithm, str):
        name = match_name("algorithm", algorithm.replace("-", "").replace("_", ""), library)
        return name, library[name]
    if not isinstance(algorithm, type) or not hasattr(algorithm, "policy_aliases"):
        raise InputError(f"algorithm must be a Stable-Baselines3 class or its name; got {algorithm!r}")
    return next((name for name, known in library.items() if known is algorithm), algorithm), algorithm


def with_classes(settings: Mapping[str, object]) -> dict[str, Any]:
    """`settings` with a class for each name of one. A file or a stored run can hold only the name."""
    found = dict(settings)
    for name, value in settings.items():
        if name == "policy_kwargs" and isinstance(value, Mapping):
            found[name] = with_classes(value)
        elif name in _CLASSES and isinstance(value, str):
            module = _CLASSES[name]
            classes = {key: each for key, each in _classes_in(module).items() if each.__module__.startswith(module)}
            found[name] = classes[match_name(name, value, classes)]
    return found


def checked_settings(algorithms: Sequence[type], given: Mapping[str, object], own: list[str]) -> dict[str, Any]:
    """Settings for one of `algorithms`. `own` lists the agent's own arguments, which a misspelt name may have meant."""
    set_here = "env", "seed", "_init_setup_model"
    first, *others = algorithms
    also = [*own, *(name for each in others for name in parameters_of(each) if name not in set_here)]
    owner = " or ".join(each.__name__ for each in algorithms)
    settings = spell_arguments(owner, first, given, set_here, partial=True, also=also)
    for name, value in settings.items():
        if name in _COUNTS and (name, value) != ("batch_size", None):  # That means the whole rollout.
            as_integer(name, value, _COUNTS[name])
        elif name in _SHARES:
            as_probability(name, value)
        elif name == "learning_rate" and not callable(value):
            as_positive(name, value)
        elif name == "device" and str(value) != "auto":
            _check_device(value)
        elif name == "train_freq" and isinstance(value, list):  # As JSON and TOML give it.
            settings[name] = tuple(value)
        elif name == "policy_kwargs" and not isinstance(value, Mapping | None):
            raise InputError(f"policy_kwargs must be a dict of the network's arguments; got {value!r}")
    with_classes(settings)  # It refuses an unknown name.
    return settings


def _check_device(device: str) -> None:
    """The library would fall back to the CPU in silence, and the run would record a device that it never used."""
    import torch

    remedy = "Use device=cpu."
    try:
        place = torch.device(device)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(f"device={device} is not there: torch knows no such device. {remedy}") from None
    if place.type == "cuda":  # Counting them does not start CUDA.
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if (place.index or 0) >= count:
            raise InputError(f"device={device} is not there: torch finds {count} CUDA device(s). {remedy}")
        return
    try:
        torch.zeros(1, device=place).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device={device} is not there: torch cannot compute on it. {remedy}") from None
