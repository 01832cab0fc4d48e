"""A storm-water pond in EPA's SWMM, which `pip install swmm-toolkit` provides.

Two estates drain through a sewer into a pond. That empties through an orifice, and over a weir once it is 1.8 m deep.
"""

import tempfile
from pathlib import Path

import numpy as np
from swmm.toolkit import solver
from swmm.toolkit.shared_enum import LinkResult, ObjectType

import umfast

INPUTS = (
    "rain=uniform(20,75), paved=uniform(30,80), seepage=uniform(2,18), "
    "sewer=uniform(0.6,1.2), area=uniform(800,3500), orifice=uniform(0.15,0.55)"
)
OUTPUTS = ["outflow", "flood", "depth", "spill", "cost"]
STORM = np.array([1, 2, 3, 6, 12, 7, 4, 3, 1, 1]) / 40  # These shares of the rain fall in each quarter of an hour.


def deck(rain: float, paved: float, seepage: float, sewer: float, area: float, orifice: float) -> str:
    storm = (f"storm {quarter / 4} {share * rain}" for quarter, share in enumerate(STORM))
    text = Path(__file__).with_name("pond.inp").read_text()
    values = {"paved": paved, "seepage": seepage, "sewer": sewer, "area": area, "orifice": orifice}
    return text.format(storm="\n".join(storm), branch=0.7 * sewer, **values)


def simulate(x: np.ndarray) -> list[float]:
    """Return the peak outflow in m³/s, the flooded and spilled m³, the greatest depth in m, and the cost."""
    *_, sewer, area, _ = x
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"pond.{suffix}") for suffix in ("inp", "rpt", "out")]
        files[0].write_text(deck(*x))
        solver.swmm_open(*map(str, files))
        solver.swmm_start(0)
        links = [solver.project_get_index(ObjectType.LINK, name) for name in ("outlet", "weir")]
        rows = [[0.0, 0.0, 0.0]]
        while days := solver.swmm_step():
            rows.append([86400 * days, *(solver.link_get_result(link, LinkResult.FLOW) for link in links)])
        names = "upper", "lower", "pond"
        nodes = [solver.node_get_stats(solver.project_get_index(ObjectType.NODE, name)) for name in names]
        solver.swmm_end()
        solver.swmm_close()
    seconds, outflow, over_the_weir = np.transpose(rows)
    flood = sum(node.volFlooded for node in nodes)
    return [
        outflow.max(),
        flood,
        nodes[-1].maxDepth,
        np.trapezoid(over_the_weir, seconds),
        area / 10 + 300 * sewer**1.5,
    ]


model = umfast.model(simulate, INPUTS, outputs=OUTPUTS, name="pond")
