"""The settings under which Stable-Baselines3's algorithms learn a response in one short round, and their checks.

The library's own defaults assume one long run. Ours are in the table `DEFAULTS`.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

from gymnasium import spaces

from mfg_envs._support.arguments import parameters_of, spell_arguments
from mfg_envs._support.checks import as_integer, as_positive, as_probability
from mfg_envs.continuous.gymnasium_game import LONGEST_SHORT_EPISODE, GymnasiumGame
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.continuous import ParticleEpisodes
from mfg_envs.envs.layers import AnyEnv, crowd_episodes, episodes_of, single_space, spec_of
from mfg_envs.errors import InputError, import_extra, match_name
from mfg_envs.game import Game
from mfg_envs.paths.observations import is_image

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

Algorithm: TypeAlias = "type[BaseAlgorithm]"

#: The steps that a round should see of an episode in a game with no horizon.
_ENDLESS_LENGTH = 128
_LEAST_COUNTS = {"batch_size": 1, "buffer_size": 1, "n_steps": 1, "n_epochs": 1, "learning_starts": 0}
_PROBABILITIES = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")
#: The arguments that take a class, each with the module in which a name for one is looked up.
_CLASSES = {
    "activation_fn": "torch.nn.modules.activation",
    "optimizer_class": "torch.optim",
    "features_extractor_class": "stable_baselines3.common.torch_layers",
    "replay_buffer_class": "stable_baselines3.common.buffers",
    "rollout_buffer_class": "stable_baselines3.common.buffers",
}


class GameProfile(NamedTuple):
    """What the defaults depend on, of a game and the loop that plays it."""

    #: "finite", "self-play" on a finite game, "many starts", "continuous", or a Gymnasium game's "long episodes".
    kind: str
    #: Nodes, states and actions. Real states or actions count their axes.
    shape: tuple[int, ...]
    discount: float
    #: The steps of an episode. Where they are not known, the number of nodes stands in as a bound.
    length: int
    has_box_actions: bool = False
    is_continuous: bool = False
    #: Whether the observation is the dict "crowd-image".
    sees_image: bool = False

    @classmethod
    def of_game(cls, game: Any, sees_crowd: bool, self_play: bool) -> Self:
        if not isinstance(game, SampledGame):
            kind = "many starts" if sees_crowd else "self-play" if self_play else "finite"
            length = int(game.scenarios.time[-1]) + 1 if isinstance(game, Game) else game.shape[0]
            return cls(kind, game.shape, game.discount, length if game.shape[0] > 1 else _ENDLESS_LENGTH)
        actions = game.action_space
        count = actions.shape[0] if isinstance(actions, spaces.Box) else int(actions.n)
        shape = game.scenarios.n_nodes, game.state_space.shape[0], count
        is_long = isinstance(game, GymnasiumGame) and shape[0] > LONGEST_SHORT_EPISODE
        kind = "long episodes" if is_long else "continuous"
        return cls(kind, shape, game.discount, shape[0], isinstance(actions, spaces.Box), is_continuous=True)

    @classmethod
    def of_env(cls, env: AnyEnv, self_play: bool) -> Self:
        inner = episodes_of(env)
        game = inner.game if isinstance(inner, ParticleEpisodes) else (spec := spec_of(env)).game or spec
        profile = cls.of_game(game, crowd_episodes(env) is not None, self_play)
        return profile._replace(sees_image=is_image(single_space(env, "observation")))


class Sizes(NamedTuple):
    """What a formula in `DEFAULTS` may read. One for `steps` cannot read `steps`."""

    nodes: int
    cells: int
    length: int
    steps: int
    num_envs: int

    @property
    def steps_each(self) -> int:
        """The steps of one environment in a round."""
        return max(self.steps // self.num_envs, 1)

    def short_rollout(self, together: int = 128) -> int:
        """The steps of one environment in which all take `together`, or fewer in a round of under 4,096 steps."""
        return max(min(self.steps, 4096) * together // 4096 // self.num_envs, 1)

    @property
    def rollout(self) -> int:
        """The steps of one environment between updates. They are few, so that new samples soon correct an actor."""
        return max(min(self.steps_each // 8, 1024 // self.num_envs, 32), 1)

    @property
    def recent_steps(self) -> int:
        """A quarter of a round, but at least two episodes of each environment, as far as a round has them."""
        return min(max(self.steps // 4, 2 * self.nodes * self.num_envs), self.steps + self.rollout * self.num_envs)


class Row(NamedTuple):
    """Defaults for a family of algorithms, a kind of action and a kind of game. None stands for any."""

    #: Each is a value, or a function of `Sizes`.
    settings: Mapping[str, object]
    algorithm: str | None = None
    actions: str | None = None
    game: str | None = None


def _growing_steps(steps: int, cells: int, block: int, least_blocks: int) -> Callable[[Sizes], int]:
    """`steps` on a game of `cells` cells, growing with their fourth root, in whole blocks."""
    return lambda size: max(round(steps * (size.cells / cells) ** 0.25 / block), least_blocks) * block


def _power_of_two_below(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)


_SHORT_ROUND = _growing_steps(4096, cells=16_384, block=4096, least_blocks=1)


def _target_interval(size: Sizes) -> int:
    """The steps between copies of a Q-network to its target. They divide the round, so that its last network is one.

    Over a long horizon, a target that follows closely lets the values drift far more than the actions differ. There a
    short round is one step of value iteration. A short horizon, or the discount of a game with none, bounds the drift.
    """
    copies = 16 if size.nodes == 1 or size.length <= 8 else math.ceil(size.steps / _SHORT_ROUND(size))
    return max(size.steps // copies, size.num_envs)


# Fictitious play needs many rounds to average. Each starts all episodes afresh, and must see their ends.
_SHORT = {
    "steps": lambda size: max(_SHORT_ROUND(size), size.length * size.num_envs),
    "most_envs": lambda size: _power_of_two_below(min(size.steps, _SHORT_ROUND(size)) // size.length),
}
# A policy that moves far against frozen crowds overshoots once the crowds play it, so each round moves it a little.
_GENTLE = {
    "steps": _growing_steps(8192, cells=1536, block=8192, least_blocks=1),
    "decay_factor": 2,
    "logit_range": None,
}

#: Each row that applies is laid over those above it. An algorithm gets the settings that its constructor names, so a
#: new one needs no row. The agent itself reads those of the first row, and `most_envs`. `decay_factor` multiplies
#: its `decay`, and `last_rate` is the share of the learning rate that is left at the end of a round.
DEFAULTS = (
    Row({
        "steps": 32_768, "decay": 0.3, "decay_factor": 1, "last_rate": 0.1, "logit_range": 1.0, "first_effort": 1,
        "greedy": False,
    }),
    # However small the game, a network needs steps to change its mind.
    Row(game="finite", settings={"steps": _growing_steps(32_768, cells=4800, block=4096, least_blocks=4)}),
    Row(game="self-play", settings=_GENTLE),
    Row(game="many starts", settings={**_GENTLE, "last_rate": 1.0}),
    Row(game="long episodes", settings={
        "steps": lambda size: max(round(16 * size.nodes / 4096) * 4096, 32_768),
        # Each round starts all episodes afresh, and must see their ends. With a power of 2, batches fill a rollout.
        "most_envs": lambda size: min(_power_of_two_below(size.steps // (4 * size.nodes)), 64),
        # A policy that stays sure goes on fleeing the crowd to one side, and one that is too unsure loses its skill.
        "logit_range": 3.0,
    }),
    Row(actions="discrete", settings={"learning_rate": 5e-3}),
    Row(actions="box", settings={"learning_rate": 3e-3}),

    # The critic was trained against the last flow, so advantages lean on the rewards as far as noise allows.
    Row(algorithm="on-policy", actions="discrete", settings={
        "n_steps": 2, "batch_size": 1024, "gae_lambda": 0.6, "ent_coef": 0.03,
    }),
    Row(algorithm="on-policy", actions="box", settings={
        "n_steps": 4, "batch_size": 512, "gae_lambda": 0.8, "ent_coef": 0.0,
    }),
    # An actor's gradient is clipped with the critic's, whose errors can starve it at the library's limit of 0.5.
    Row(algorithm="A2C", settings={"use_rms_prop": False, "max_grad_norm": 5.0}),
    # One that passes over a rollout several times gains from a long one.
    Row(algorithm="PPO", actions="discrete", settings={"n_steps": 8, "n_epochs": 4, "gae_lambda": 0.8}),
    Row(algorithm="PPO", actions="box", settings={"n_steps": 16, "n_epochs": 4}),
    # An actor must regain its softened logits in every round. At a rate that decays it falls behind the flow.
    Row(algorithm="A2C", game="finite", settings={
        **_SHORT, "decay": 0.0, "n_steps": lambda size: 4 * size.short_rollout(),
        # With one update a rollout, it needs a longer round to change its mind.
        "steps": lambda size: max(2 * _SHORT_ROUND(size), size.length * size.num_envs),
        "gae_lambda": 0.9, "learning_rate": 0.01,
    }),
    Row(algorithm="plain PPO", game="finite", settings={
        **_SHORT, "decay": 0.0, "n_steps": lambda size: 4 * size.short_rollout(), "batch_size": 512,
        "max_grad_norm": 5.0, "greedy": True,
    }),
    # Shorter rollouts miss a cost at the end of the game for several rounds, which the average keeps.
    Row(algorithm="MaskablePPO", settings={"n_steps": 16, "gae_lambda": 0.95}),

    Row(algorithm="off-policy", actions="discrete", settings={
        "buffer_size": lambda size: size.steps + size.num_envs, "learning_starts": lambda size: size.steps // 16,
        "batch_size": 512, "train_freq": 1, "gradient_steps": 1,
        "target_update_interval": lambda size: 2 * size.num_envs,
        "exploration_initial_eps": 1.0, "exploration_final_eps": 0.3, "exploration_fraction": 0.5,
    }),
    Row(algorithm="DQN", game="finite", settings={
        **_SHORT, "target_update_interval": _target_interval,
        "learning_rate": 0.01, "learning_starts": 0, "batch_size": 256,
        # The library spends more on starting a rollout and an update than on their arithmetic, so they come in blocks.
        "train_freq": lambda size: size.short_rollout(256),
        "gradient_steps": lambda size: max(3 * size.short_rollout(256) * size.num_envs // 256, 2),
        "exploration_initial_eps": 0.5, "exploration_final_eps": 0.5,
    }),
    # Random actions at the start of each round would leave the states that matter, and swamp the rewards' scale.
    # So would the losses of a poor start, if the buffer kept them. The average keeps even the first responses, which
    # need the most updates: one starts from nothing, and the next meets a crowd that is no longer random.
    Row(algorithm="off-policy", actions="box", settings={
        "buffer_size": lambda size: size.recent_steps, "learning_starts": 0, "first_effort": 3,
        "batch_size": 256, "n_steps": 5, "train_freq": lambda size: size.rollout,
        "gradient_steps": lambda size: max(size.rollout * size.num_envs // 96, 1),
        "ent_coef": "auto_0.05", "tau": 0.05,
    }),
    Row(algorithm="off-policy", actions="box", game="continuous", settings={
        # In a longer sum of rewards, the noise of the later actions hides the effect of the first.
        "n_steps": 2,
        # A critic that first trains on the beginnings of episodes alone can lead the actor to a bound.
        "most_envs": lambda size: max(_power_of_two_below(1024 // size.length), 32),
    }),
    # A faster deterministic actor follows an untrained critic to a bound, where its gradient vanishes.
    # Its targets move only when the actor does, and so move further.
    Row(algorithm="TD3", settings={
        "learning_rate": 2e-3, "gradient_steps": lambda size: max(size.rollout * size.num_envs // 64, 1),
        "policy_delay": 6, "tau": 0.2, "target_policy_noise": 0.05,
    }),

    Row(algorithm="off-policy", game="many starts", settings={"learning_rate": 2e-3}),
    # The critic sees the crowd too, so it stays valid from round to round and advantages can lean on it.
    Row(algorithm="on-policy", game="many starts", settings={
        "learning_rate": 3e-3, "ent_coef": 0.05, "gae_lambda": 0.4,
    }),
    Row(algorithm="PPO", game="many starts", settings={
        "n_steps": lambda size: math.ceil(min(size.steps, 8192) / size.num_envs),
        "batch_size": 512, "n_epochs": 2, "max_grad_norm": 5.0,
    }),
    Row(algorithm="on-policy", game="self-play", settings={"learning_rate": 2e-3, "ent_coef": 0.1}),
    Row(algorithm="PPO", game="self-play", settings={"n_steps": 32, "n_epochs": 1}),
    Row(algorithm="PPO", game="long episodes", settings={
        "n_steps": lambda size: max(min(size.steps, 8192) // size.num_envs, 1), "batch_size": 512, "gae_lambda": 0.9,
    }),
    Row(algorithm="PPO", actions="box", game="long episodes", settings={"n_epochs": 6}),
    # A memory learns only from what lies within one rollout. That of long episodes is long enough already.
    *(
        Row(algorithm="RecurrentPPO", game=game, settings={
            "n_steps": lambda size: min(max(size.nodes, 16), size.steps_each), "batch_size": 1024, "gae_lambda": 0.95,
        })
        for game in ("finite", "self-play", "continuous")
    ),
)  # fmt: skip


def families_of(algorithm: Algorithm) -> set[str]:
    """The names under which `DEFAULTS` knows an algorithm."""
    from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
    from stable_baselines3 import A2C, DQN, PPO, TD3
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

    members = {
        "A2C": (A2C,),
        "PPO": (PPO, MaskablePPO, RecurrentPPO),
        "plain PPO": (PPO,),
        "MaskablePPO": (MaskablePPO,),
        "RecurrentPPO": (RecurrentPPO,),
        "DQN": (DQN, QRDQN),
        "TD3": (TD3,),
    }
    families = {name for name, classes in members.items() if issubclass(algorithm, classes)}
    return families | {"off-policy" if issubclass(algorithm, OffPolicyAlgorithm) else "on-policy"}


def defaults_of(algorithm: Algorithm, game: GameProfile, steps: int | None, num_envs: int) -> dict[str, Any]:
    """The rows of `DEFAULTS` that apply, merged and worked out. `steps` is the user's, if they gave any."""
    facts = {None, *families_of(algorithm), "box" if game.has_box_actions else "discrete", game.kind}
    rows = [row for row in DEFAULTS if {row.algorithm, row.actions, row.game} <= facts]
    merged = {name: value for row in rows for name, value in row.settings.items()}
    of_game = game.shape[0], math.prod(game.shape), game.length

    def worked_out(value: object, steps: int) -> Any:
        return value(Sizes(*of_game, steps, num_envs)) if callable(value) else value

    steps = steps or worked_out(merged["steps"], 0)
    values = {name: worked_out(value, steps) for name, value in merged.items()}
    return values | {"steps": steps, "gamma": game.discount, "device": "cpu", **_default_network(algorithm, game)}


def _default_network(algorithm: Algorithm, game: GameProfile) -> dict[str, object]:
    families = families_of(algorithm)
    policy = ("MultiInput" if game.sees_image else "Mlp") + ("LstmPolicy" if "RecurrentPPO" in families else "Policy")
    network: dict[str, object] = {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}, "lstm_hidden_size": 32}
    if game.has_box_actions and "on-policy" in families:
        network["log_std_init"] = -1.0
    elif game.has_box_actions and "off-policy" in families:
        # The actor follows the critic's slope in the action, which is slight. A narrow critic leaves a bias in it.
        network["net_arch"] = {"pi": [64, 64], "qf": [128, 128]}
    if game.kind == "finite" and {"plain PPO", "A2C"} & families:
        network["activation_fn"] = "ReLU"
    if "DQN" in families:  # TQC keeps the library's quantiles, since the number that it drops assumes them.
        network["n_quantiles"] = 8
    accepted = parameters_of(algorithm.policy_aliases.get(policy, object))
    return {"policy": policy, "policy_kwargs": {name: value for name, value in network.items() if name in accepted}}


def merged_settings(
    algorithm: Algorithm, game: GameProfile, defaults: Mapping[str, Any], given: Mapping[str, Any], num_envs: int
) -> dict[str, Any]:
    """The arguments of the algorithm: the user's, and our defaults as far as they go with those."""
    ours = {name: value for name, value in defaults.items() if name in parameters_of(algorithm)}
    if given.get("optimize_memory_usage") or given.get("replay_buffer_class"):
        ours.pop("n_steps", None)  # Only the library's own buffer, at its full size, sums several steps.
    settings = {"policy": defaults["policy"], **ours, **given}
    if given.get("optimize_memory_usage") and game.shape[0] > 1:
        # That buffer cannot mark the episodes that a time limit cuts short, and with a horizon there are none.
        buffer = given.get("replay_buffer_kwargs") or {}
        settings["replay_buffer_kwargs"] = {"handle_timeout_termination": False, **buffer}
    if settings["policy"] == defaults["policy"] and "policy_kwargs" in ours:
        network, theirs = dict(ours["policy_kwargs"]), given.get("policy_kwargs") or {}
        if theirs:  # Such arguments describe a whole network, and stored weights may have been trained in it.
            network.pop("activation_fn", None)
        if "optimizer_class" in theirs or settings.get("use_rms_prop"):
            network.pop("optimizer_kwargs", None)  # They are Adam's.
        settings["policy_kwargs"] = network | theirs
    if "gae_lambda" in settings:
        # One sample has no spread by which to divide its advantage. Only PPO itself skips a last batch of one.
        rollout = settings["n_steps"] * num_envs
        batch = min(settings.get("batch_size") or rollout, rollout)
        if "batch_size" in ours and "batch_size" not in given:
            batch = settings["batch_size"] = next(size for size in range(batch, rollout + 1) if rollout % size != 1)
        is_alone = batch == 1 or (rollout % batch == 1 and {"MaskablePPO", "RecurrentPPO"} & families_of(algorithm))
        if is_alone and "normalize_advantage" in parameters_of(algorithm):
            settings["normalize_advantage"] = False
    if num_envs > 1 and "episode" in str(settings.get("train_freq")):
        raise InputError(
            f"A train_freq in episodes needs num_envs=1; got {num_envs}. Set that, or give train_freq in steps."
        )
    if settings.get("learning_starts", 0) >= defaults["steps"]:
        raise InputError(
            f"steps must be above learning_starts, or no round would train; got steps={defaults['steps']} and "
            f"learning_starts={settings['learning_starts']}"
        )
    return settings


def require_suitable(algorithm: Algorithm, game: GameProfile) -> None:
    """Refuse an algorithm that cannot take the game's actions, or that would learn another game."""
    name, families, accepted = algorithm.__name__, families_of(algorithm), parameters_of(algorithm)
    if game.has_box_actions and {"DQN", "MaskablePPO"} & families:
        raise InputError(f"{name} needs discrete actions, and this game's are a Box. Use ppo, a2c, sac or td3.")
    if not game.has_box_actions and "action_noise" in accepted:
        raise InputError(f"{name} needs a Box of actions, and this game has discrete actions. Use dqn, ppo or a2c.")
    if game.discount < 1 and "gamma" not in accepted:
        raise InputError(f"{name} takes no gamma, so it would ignore this game's discount of {game.discount}. Use ppo.")
    if game.sees_image and not any(policy.startswith("MultiInput") for policy in algorithm.policy_aliases):
        raise InputError(f'{name} has no policy for a dict such as "crowd-image". Use ppo, or "crowd-density".')
    if "RecurrentPPO" in families and game.kind == "many starts":
        raise InputError(
            "A recurrent policy cannot be used with starts: the crowd's flow is then computed exactly, and only "
            "sampled players can carry a memory. Use ppo."
        )


def _classes_in(*modules: str) -> dict[str, type]:
    members = {name: each for module in modules for name, each in vars(import_extra(module, "deep")).items()}
    return {name: each for name, each in members.items() if isinstance(each, type)}


def find_algorithm(algorithm: str | type) -> tuple[str | type, Algorithm]:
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


def checked_settings(algorithm: Algorithm, given: Mapping[str, object], agent: type) -> dict[str, Any]:
    """The user's settings for the algorithm. A misspelt name may also have meant an argument of the `agent`."""
    set_here, also = ("env", "seed", "_init_setup_model"), list(parameters_of(agent))
    settings = spell_arguments(algorithm.__name__, algorithm, given, set_here, partial=True, also=also)
    for name, value in settings.items():
        if name in _LEAST_COUNTS and (name, value) != ("batch_size", None):  # That means the whole rollout.
            as_integer(name, value, _LEAST_COUNTS[name])
        elif name in _PROBABILITIES:
            as_probability(name, value)
        elif name == "learning_rate" and not callable(value):
            as_positive(name, value)
        elif name == "device" and str(value) != "auto":
            _require_device(value)
        elif name == "train_freq" and isinstance(value, list):  # As JSON and TOML give it.
            settings[name] = tuple(value)
        elif name == "policy_kwargs" and not isinstance(value, Mapping | None):
            raise InputError(f"policy_kwargs must be a dict of the network's arguments; got {value!r}")
    with_classes(settings)  # It refuses an unknown name.
    return settings


def _require_device(device: str) -> None:
    """The library would fall back to the CPU in silence, and the run would record a device that it never used."""
    try:
        import_extra("torch", "deep").zeros(1, device=device).cpu()
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise InputError(f"device={device} is not available: torch cannot compute on it. Use device=cpu.") from None
