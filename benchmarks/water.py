"""Two real simulators with thresholds: the example's pond in SWMM, and a town's mains in EPANET."""

import tempfile
from pathlib import Path

import numpy as np

from umfast_surrogate.common import Array

MAINS_INPUTS = (
    "demand=uniform(0.7,2.2), roughness=uniform(70,140), level=uniform(31,44), "
    "head=uniform(232,250), leak=uniform(0,0.02)"
)


def mains(x: Array) -> list[float]:
    """Run a day of EPA's example network 1, whose pump is switched by the tank's level.

    Return the least pressure, the share of the demand that is not met, the tank's least level and the pumped volume.
    """
    import wntr

    demand, roughness, level, head, leak = x
    network = wntr.network.WaterNetworkModel("Net1")
    network.options.hydraulic.demand_multiplier = demand
    network.options.hydraulic.demand_model = "PDD"
    network.options.hydraulic.required_pressure = 65.0
    network.options.time.report_timestep = network.options.time.hydraulic_timestep = 900
    network.get_node("2").init_level = level
    network.get_node("9").base_head = head
    network.get_node("32").add_demand(leak, None)
    for _, pipe in network.pipes():
        pipe.roughness = roughness
    with tempfile.TemporaryDirectory() as folder:
        results = wntr.sim.EpanetSimulator(network).run_sim(str(Path(folder, "mains")))
    junctions = network.junction_name_list
    pressure = results.node["pressure"]
    shortfall = 1 - np.sqrt(np.clip(pressure[junctions].to_numpy(float) / 65, 0, 1))
    pumped = 900 * results.link["flowrate"]["9"].sum()
    return [pressure[junctions].min().min(), shortfall.mean(), pressure["2"].min(), pumped]
