"""A real-time soft sensor for chemical reactors.

The names in `__all__` are the whole Python interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stirsense.errors import ConfigError, ReadingRefused, StirsenseError

if TYPE_CHECKING:
    from stirsense.estimation.estimate import Estimate, Result
    from stirsense.estimation.estimator import Estimator

__all__ = ["ConfigError", "Estimate", "Estimator", "ReadingRefused", "Result", "StirsenseError"]

_HEAVY = {"Estimate": "estimate", "Result": "estimate", "Estimator": "estimator"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `stirsense --help` does not wait for numba.
    if name in _HEAVY:
        return getattr(import_module(f"stirsense.estimation.{_HEAVY[name]}"), name)
    raise AttributeError(f"module 'stirsense' has no attribute {name!r}")
