"""Which filters have exact figures, and whether there is room to work them out."""

from jdkf._compile import compiled, require_fits
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.core.gates import AbstractGatedFilter
from jdkf.engine import gating
from jdkf.engine.conditions import Conditions
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.planned import as_data
from jdkf.linalg import affine
from jdkf.model import Model

SAMPLE = "Use monte_carlo"


def require_exact(
    filter_: AbstractFilter,
    model: Model,
    truth: Model | None,
    conditions: Conditions,
    purpose: str,
    cure: str = SAMPLE,
) -> None:
    """Refuse a filter whose error can only be sampled. `cure` says how to sample instead."""
    checks.require_linear(model, purpose, cure=f"{cure} on this one.")
    checks.require_linear(truth or model, purpose, "truth", f"{cure} on this one.")
    if conditions.law is not None:
        raise ValueError(f"{purpose} does not support noise=, which can only be sampled.")
    if conditions.is_random(filter_) and not isinstance(filter_, AbstractGatedFilter):
        cause = "lossy links" if checks.is_lossy(filter_) else "missing="
        raise ValueError(
            f"{purpose} does not support {cause} for {type(filter_).__name__}, whose gains may "
            f"then be random. {cure}, or take a WeightedFilter, whose gains are fixed."
        )
    _require_workable(as_data(filter_, model, conditions), model, truth, conditions, purpose, cure)


def has_exact(
    filter_: AbstractFilter, model: Model, truth: Model | None, conditions: Conditions
) -> bool:
    try:
        require_exact(filter_, model, truth, conditions, "an exact error")
    except ValueError:
        return False
    return True


@compiled
def _require_workable(
    filter_: AbstractFilter,
    model: Model,
    truth: Model | None,
    conditions: Conditions,
    purpose: str,
    cure: str,
) -> None:
    """Refuse what is not affine or would not fit. This only traces, and computes nothing."""
    system = ErrorSystem.of(filter_, model, truth, conditions)
    if system.nonlinear:
        product = " of data by data, as in a norm" * (system.nonlinear in ("mul", "dot_general"))
        raise ValueError(
            f"{purpose} needs a filter that is affine in the data, but {type(filter_).__name__} "
            f"is not, because of `{system.nonlinear}`{product}. {cure}."
        )
    height = affine.height(system.carry_like())
    if conditions.is_random(filter_):
        height += sum(count * size for count, size in gating.signal_shapes(system))
    what, shape = f"The joint covariance for {purpose}", (height, height + system.noise_size)
    require_fits(what, shape, model.dtype, f"{cure} on a network this large.")
