"""Tell by its numbers whether a store holds a plan's result, where its claim cannot tell."""

import numpy as np

from bartsobol.analysis.blocks import Precision
from bartsobol.analysis.chunk import decompose
from bartsobol.analysis.destinations import InStore
from bartsobol.analysis.pipeline import by_input_task
from bartsobol.analysis.plan import Plan
from bartsobol_storage.stores.ledger import Ledger

_MOST_NODES = 1 << 20
# Far above the rounding and quadrature by which releases may differ.
_TOLERANCE = 1e-7


def agrees_with_store(plan: Plan, held: Ledger) -> bool | None:
    """Compute some draws of a finished chunk again, and compare. Return None if there is none."""
    step = plan.chunking.draws
    receipts = (held.finished(by_input_task(at)) for at in range(-(-len(plan.draws) // step)))
    chunk, receipt = next((each for each in enumerate(receipts) if each[1]), (0, None))
    if receipt is None:
        return None
    copula = held.finished("copula")
    plan = plan.at_precision(Precision(**copula.facts) if copula else None)
    draws = plan.draws[chunk * step : (chunk + 1) * step]
    count = max(_MOST_NODES * plan.store.n_draws // plan.store.n_nodes, 1)
    fresh = decompose(plan.for_tasks(), plan.store.draws_at(draws[:count]), {})[2]

    def is_as_stored(name: str, scale: np.ndarray | float) -> bool:
        shape = len(draws), *fresh[name].shape[1:]
        stored = InStore(held, plan.chunking).read(receipt, name, chunk, shape)[:count]
        return np.allclose(stored, fresh[name], _TOLERANCE, _TOLERANCE * scale, equal_nan=True)

    spread = np.sqrt(np.nan_to_num(fresh["variance"]))
    scales = {"first_order": 1.0, "total_order": 1.0, "mean": spread, "variance": spread**2}
    return all(is_as_stored(name, scale) for name, scale in scales.items())
