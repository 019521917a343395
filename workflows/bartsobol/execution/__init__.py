"""Run Dask graphs: on the active `distributed.Client` if there is one, or else locally."""

from bartsobol.execution.cluster import active_client, require_visible, workers_see
from bartsobol.execution.local import processes_allowed, report, sharing_reads
from bartsobol.execution.stages import Where, run_tasks, where_readable

__all__ = [
    "Where",
    "active_client",
    "processes_allowed",
    "report",
    "require_visible",
    "run_tasks",
    "sharing_reads",
    "where_readable",
    "workers_see",
]
