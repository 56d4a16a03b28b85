"""Getting a new flow to the innermost environment."""

from typing import Any

from numpy.typing import ArrayLike

from mfg_envs.arrays import as_flow
from mfg_envs.errors import InputError


def set_flow(env: Any, flow: ArrayLike) -> None:
    """Make `env` face `flow` from its next step on, through any wrappers and vector environments.

    Assigning `env.flow` would only set an attribute of the outermost wrapper.
    """
    # The flow is checked here first, because an error in a subprocess kills its worker.
    if hasattr(env, "env_method"):  # A VecEnv of Stable-Baselines3.
        _require(env, env.has_attr("set_flow"))
        shape = env.get_attr("flow_shape")[0] if env.has_attr("flow_shape") else None
        env.env_method("set_flow", as_flow(flow, shape))
    elif hasattr(inner := getattr(env, "unwrapped", env), "call"):  # Gymnasium's lists of environments.
        _require(env, all(inner.call("has_wrapper_attr", "set_flow")))
        shape = inner.call("flow_shape")[0] if all(inner.call("has_wrapper_attr", "flow_shape")) else None
        inner.call("set_flow", as_flow(flow, shape))
    else:
        # The outermost layer that takes a flow passes it on.
        layer = env
        while not hasattr(layer, "set_flow") and hasattr(layer, "env"):
            layer = layer.env
        _require(env, hasattr(layer, "set_flow"))
        layer.set_flow(as_flow(flow, getattr(layer, "flow_shape", None)))


def _require(env: Any, takes_a_flow: bool) -> None:
    if not takes_a_flow:
        raise InputError(f"env must be a mean field environment, with a set_flow method; got {env!r}")
