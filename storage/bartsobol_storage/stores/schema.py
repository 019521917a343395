"""What each kind of store holds, and in which format. docs/stores.md describes them."""

from collections.abc import Container, Mapping
from typing import Any, Literal, NamedTuple

from bartsobol_engine import __version__
from bartsobol_engine.models import HARD, SOFT
from bartsobol_storage.stores.arrays import Layout


class Kind(NamedTuple):
    """A kind of store, and every name that it may write at its top."""

    name: str
    version: int  # the format that is written. Every earlier one is read as well
    entries: tuple[str, ...]
    nested: Mapping[str, "Kind"] = {}  # entries that are stores themselves

    def attributes(self) -> dict[str, Any]:
        named = {"format": f"bartsobol {self.name}", "format_version": self.version}
        return named | {"bartsobol_version": __version__}


def _stream(name: str, dim: str, length: int, dtype: str, long_name: str) -> Layout:
    return Layout(name, ("part", "block", dim), (1, 1, length), dtype, long_name)


BLOCK_DRAWS = 4096
SIGMA = _stream("sigma", "block_draw", BLOCK_DRAWS, "<f8", "noise standard deviation")
_TREES = (
    _stream("node_count", "block_draw", BLOCK_DRAWS, "<i8", "number of nodes in the draw"),
    _stream("node", "block_node", 1 << 18, "<i4", "rule of each node in pre-order; -1 is a leaf"),
    _stream("leaf", "block_leaf", 1 << 18, "<f8", "value of each leaf"),
    _stream("rule_variable", "block_rule", 1 << 15, "<i4", "input that the rule splits"),
    _stream("rule_side", "block_rule", 1 << 15, "i1", "goes left: 0 x <= cut, 1 x < cut, 2 levels"),
    _stream("rule_cut", "block_rule", 1 << 15, "<f8", "cut"),
    _stream("rule_levels", "block_word", 1 << 15, "<u8", "bits of the levels that go left"),
)
_GATES = (
    _stream("width", "block_split", 1 << 15, "<f8", "width of each split's gate; 0 is a sharp cut"),
    _stream("floor", "block_split", 1 << 15, "<f8", "if positive, the gate is on log max(x, it)"),
)
# What each kind of model stores for a block of draws, besides sigma.
STREAMS = {HARD: _TREES, SOFT: (*_TREES, *_GATES)}

# The posterior's small arrays, with their dimensions and descriptions.
POSTERIOR_ARRAYS = {
    "variable": (("variable",), "input"),
    "chain": (("draw",), "chain"),
    "draw_count": (("part", "block"), "number of draws in the block"),
    "offset": (("part", "block"), "added to the scaled sum of trees"),
    "scale": (("part", "block"), "multiplies the sum of trees"),
    "marginal_size": (("variable",), "distinct training values"),
    "marginal_value": (("marginal",), "training value"),
    "marginal_count": (("marginal",), "training rows with it"),
    "training_input": (("kept_row", "variable"), "inputs of the training rows, or of a sample"),
    "centre": (("output",), "constant of the output"),
    "spread": (("output",), "multiplies its mix of components"),
    "weight": (("output", "component"), "weight of the component in the output"),
    "weight_error": (("output",), "standard error of its weights"),
    "unmodelled": (("output",), "standard deviation of what the components leave out"),
    "held_out_observed": (("held_out_run", "response"), "response of a run that was held out"),
    "held_out_mean": (("held_out_run", "response"), "its prediction by a fit without that run"),
    "held_out_sd": (("held_out_run", "response"), "standard deviation of that, with the noise"),
    "observed": (("training_row",), "response at a training row"),
    "fitted_mean": (("training_row",), "posterior mean of the function there"),
    "fitted_sd": (("training_row",), "posterior standard deviation of the function there"),
}


class Variable(NamedTuple):
    """A variable of the result. Its first dimension is always `draw`."""

    column: str | None  # its last dimension, if it is more than a number for each draw and output
    # How `overall` combines several outputs. A share is averaged with their weights.
    over_outputs: Literal["share", "mean", "sum", "max"]
    long_name: str
    dtype: str = "<f8"

    def dims(self, has_outputs: bool) -> tuple[str, ...]:
        dims = ("draw", "output") if has_outputs else ("draw",)
        return (*dims, self.column) if self.column else dims


VARIABLES = {
    "sobol": Variable(
        "variable_set", "share", "Sobol' index: the set's pure share of the variance"
    ),
    "unlisted": Variable(None, "share", "share of the variance in sets that are not listed"),
    "first_order": Variable("variable", "share", "first-order Sobol' index"),
    "total_order": Variable("variable", "share", "total Sobol' index"),
    "shapley": Variable("variable", "share", "Shapley effect"),
    "member_first_order": Variable(
        "member", "share", "first-order index, with the members of blocks apart"
    ),
    "member_total_order": Variable(
        "member", "share", "total index, with the members of blocks apart"
    ),
    "member_shapley": Variable(
        "member", "share", "Shapley effect, with the members of blocks apart"
    ),
    "by_order": Variable("order", "share", "share of the variance in all sets of this size"),
    "group_closed": Variable("group", "share", "share of the variance in sets inside the group"),
    "group_total": Variable("group", "share", "share of the variance in sets that touch the group"),
    "variance": Variable(None, "sum", "variance of the draw's function"),
    "mean": Variable(None, "mean", "mean of the draw's function"),
    "split_count": Variable("variable", "max", "number of splits on the input", "<i4"),
    "rule_count": Variable("variable", "max", "number of distinct split rules on the input", "<i4"),
}

COORDINATES = {
    "draw": (("draw",), "posterior draw"),
    "chain": (("draw",), "chain"),
    "variable": (("variable",), "input"),
    "variable_set": (("variable_set",), "set of inputs"),
    "set_size": (("variable_set",), "number of inputs in the set"),
    "set_members": (("variable_set", "member"), "positions along `variable`, padded with -1"),
    "output": (("output",), "output"),
    "order": (("order",), "number of inputs in a set"),
    "group": (("group",), "group of inputs"),
    "member": (("member",), "member of a block, or other input"),
    "member_of": (("member",), "its entry along `variable`"),
}


def coordinate_dims(name: str, present: Container[str]) -> tuple[str, ...]:
    """The columns of `set_members` are called `member` in format 1, and stay so where they can."""
    if name == "set_members" and "member" in present:
        return "variable_set", "set_member"
    return COORDINATES[name][0]


DIMENSIONS = {
    "function": "test function",
    "inputs": "number of inputs, inert ones included",
    "rows": "rows for each input",
    "noise": "variance of the noise, as a share of the function's",
    "prior": "prior on the split variables",
    "replicate": "data set",
    "measure": "what is compared with the true indices",
}
METRICS = {
    "l1": "L1 distance, averaged over the draws",
    "l1_of_mean": "L1 distance of the posterior mean",
    "rank_discrepancy": "rank discrepancy, averaged over the draws",
    "rank_discrepancy_of_mean": "rank discrepancy of the posterior mean",
}

_STREAM_NAMES = {layout.name for layouts in STREAMS.values() for layout in (SIGMA, *layouts)}
# A result keeps a posterior that was in no store of its own under this name.
NESTED_POSTERIOR = "posterior"

POSTERIOR = Kind("posterior", 2, (*_STREAM_NAMES, *POSTERIOR_ARRAYS))
RESULT = Kind("result", 2, (*VARIABLES, *COORDINATES), {NESTED_POSTERIOR: POSTERIOR})
# Without outputs or blocks, a result needs nothing that format 1 lacks.
SINGLE_RESULT = RESULT._replace(version=1)
STUDY = Kind("study", 1, (*DIMENSIONS, *METRICS))
KINDS = {kind.name: kind for kind in (POSTERIOR, RESULT, STUDY)}
