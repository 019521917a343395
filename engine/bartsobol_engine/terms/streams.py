"""Hard trees as the flat arrays that a store keeps."""

from collections.abc import Mapping

import numpy as np

from bartsobol_engine.terms.trees import Draws, Rules, level_words
from bartsobol_engine.terms.validation import check_draws


def to_streams(draws: Draws) -> dict[str, np.ndarray]:
    """Return the flat arrays by name."""
    rules = {f"rule_{name}": column.ravel() for name, column in draws.rules._asdict().items()}
    return {"node_count": draws.node_count, "node": draws.node, "leaf": draws.leaf, **rules}


def from_streams(
    read: Mapping[str, np.ndarray], offset: float, scale: float, level_counts: np.ndarray
) -> Draws:
    """Undo `to_streams`, and check the draws against inputs with these numbers of levels."""
    levels = read["rule_levels"].reshape(len(read["rule_cut"]), level_words(level_counts))
    rules = Rules(read["rule_variable"], read["rule_side"], read["rule_cut"], levels)
    draws = Draws(read["node_count"], read["node"], read["leaf"], rules, offset, scale)
    check_draws(draws, level_counts)
    return draws
