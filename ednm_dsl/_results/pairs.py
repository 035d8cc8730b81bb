"""Who is paired with whom, as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._results.result import Result
from ednm_dsl.spaces.data.units import ARM_NAMES


def pairs_table(result: Result) -> pd.DataFrame | None:
    labels = result.units.all_labels.to_flat_index()
    tables = []
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        if solution.plan is None:
            return None
        arm = task.arm
        rows = result.units.row[arm.rows]
        plan = solution.plan.between_units(abs(task.instance.signed(solution.weights)))
        order = np.lexsort((rows[plan.sink], rows[plan.source]))
        source, sink = labels[rows[plan.source[order]]], labels[rows[plan.sink[order]]]
        ends = {"arm": arm.name, "target": source, "unit": sink}
        if len(result.tasks) == 1:
            ends = {name: sink if code == arm.code else source for code, name in ARM_NAMES.items()}
        share = (plan.mass / task.instance.target[plan.source])[order].round(13)
        tables.append(pd.DataFrame(ends | {"distance": plan.distance[order], "share": share}))
    return pd.concat(tables, ignore_index=True)
