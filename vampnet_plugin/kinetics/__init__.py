"""Kinetics from memberships, with numpy and deeptime and without torch.

``estimation`` turns memberships into one kinetic model, ``validation`` says how far that model can be trusted, and
``analysis`` answers questions with it.
"""

import sys
from importlib import import_module

# Programs and pickles of earlier releases name these modules directly under this package.
_RELEASED_MODULES = {
    "kinetics.estimation": ("moments", "koopman", "msm"),
    "kinetics.validation": ("events", "held_out", "bootstrap", "chapman_kolmogorov"),
    "kinetics.analysis": ("rates", "binding", "interpretation", "biased"),
    "choosing": ("choice",),
}
for _package, _names in _RELEASED_MODULES.items():
    for _name in _names:
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = import_module(f"vampnet_plugin.{_package}.{_name}")
