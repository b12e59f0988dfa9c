"""How the time of the flow's starts grows with the mesh, and falls with the cores."""

from functools import partial

import numpy as np

import difphys as dp
from experiments._common import arguments, record, seconds
from experiments.chemokine._chemokine_data import LOWER, UPPER, paper_problem

STARTS = 4

if __name__ == "__main__":
    options = arguments(__doc__)
    results = {}
    for cell_size in (9.0,) if options.quick else (2.0, 0.62):
        tissue, problem = paper_problem(cell_size)
        search = partial(dp.multistart, problem, method=dp.Flow(), ranges=(LOWER, UPPER))
        row = {"first_call": seconds(partial(search, num_starts=1))}
        row["one_worker"] = seconds(partial(search, num_starts=STARTS, workers=1)) / STARTS
        if not results:
            row["all_cores"] = seconds(partial(search, num_starts=STARTS)) / STARTS
        results[len(tissue.mass)] = row
        print(len(tissue.mass), "nodes:", ", ".join(f"{k} {v:.3g} s" for k, v in row.items()))
    nodes, times = np.array([(count, row["one_worker"]) for count, row in results.items()]).T
    ratio = times[-1] / times[0]
    print(f"{nodes[-1] / nodes[0]:.1f} times the nodes take {ratio:.1f} times as long")
    record(options, {"seconds_by_nodes": results, "ratio": ratio})
