"""The built-in models by name. Each is imported only when asked for."""

from importlib import import_module
from typing import Any

BUILT_IN = {
    "donut": "densities:Donut",
    "banana": "densities:Banana",
    "funnel": "densities:Funnel",
    "gaussian-mixture": "densities:GaussianMixture",
    "ishigami": "engineering:Ishigami",
    "borehole": "engineering:Borehole",
    "piston": "engineering:Piston",
    "darcy": "darcy.wells:Darcy",
    "darcy-heads": "darcy.monitoring:DarcyHeads",
    "aquifer": "darcy.aquifer:Aquifer",
    "aquifer-travel-time": "darcy.aquifer:TravelTime",
}


def built_in(name: str) -> Any:
    module, attribute = BUILT_IN[name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)(name)
