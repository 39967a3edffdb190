"""Every observer, by the name that a configuration gives it."""

from collections.abc import Callable

from stirsense.config.unit import TuningConfig
from stirsense.model.system import System
from stirsense.numerics.belief import Observer, Sample
from stirsense.observers.adaptive import new_adaptive
from stirsense.observers.ekf import new_ekf
from stirsense.observers.elo import new_elo
from stirsense.observers.mhe import new_mhe
from stirsense.observers.pf import new_pf
from stirsense.observers.qkf import new_qkf
from stirsense.observers.ukf import new_ukf

# In the order in which they are trusted before there is any evidence.
BUILDERS: dict[str, Callable[[System, Sample, TuningConfig, int], Observer]] = {
    "mhe": new_mhe,
    "adaptive": new_adaptive,
    "ekf": new_ekf,
    "ukf": new_ukf,
    "qkf": new_qkf,
    "pf": new_pf,
    "elo": new_elo,
}
