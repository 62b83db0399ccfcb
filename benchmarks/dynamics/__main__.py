"""Identify and forecast dynamical systems with the defaults, and rewrite the table of docs/simulation.md.

TORCH_ESN_DATA must name a folder with SNLS80mV.csv, cascaded_tanks.csv and chaotic_systems.npz.
"""

from benchmarks import harness, record
from benchmarks.dynamics import chaos, engine, plants

# Each has PARTS, {name: function that returns results}; ALL_CORES, the names of the parts that are timed;
# and rows(results), which gives [task, published, ours] for those of its parts that `results` holds.
MODULES = (plants, chaos, engine)


def report(results: dict[str, harness.Results]) -> dict[str, str]:
    rows = [row for module in MODULES for row in module.rows(results)]
    return {"dynamics": record.table(("Task", "Published", "torch_esn"), rows)}


if __name__ == "__main__":
    harness.main(
        "simulation",
        __doc__,
        {name: part for module in MODULES for name, part in module.PARTS.items()},
        report,
        all_cores=[name for module in MODULES for name in module.ALL_CORES],
    )
