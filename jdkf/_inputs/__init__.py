"""Checking what users pass, with errors that name the argument."""

from jdkf._inputs.covariance import as_covariance, as_square, checked_covariance
from jdkf._inputs.names import as_names, normal_form
from jdkf._inputs.values import (
    ENABLE_X64,
    MOST_STEPS,
    as_array,
    as_count,
    as_index,
    as_key,
    as_number,
    as_steps,
    as_vector,
    float_dtype,
    in_trace,
    is_traced,
    namespace,
    setting,
    to_device,
    warn,
    warn_if_rounded,
)

__all__ = [
    "ENABLE_X64",
    "MOST_STEPS",
    "as_array",
    "as_count",
    "as_covariance",
    "as_index",
    "as_key",
    "as_names",
    "as_number",
    "as_square",
    "as_steps",
    "as_vector",
    "checked_covariance",
    "float_dtype",
    "in_trace",
    "is_traced",
    "namespace",
    "normal_form",
    "setting",
    "to_device",
    "warn",
    "warn_if_rounded",
]
