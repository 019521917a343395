"""`effects`: how each draw's function varies with one input, or with two."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.analysis.effect_axes import default_axes, given_axes
from bartsobol.analysis.member_effects import Pool, member_axis
from bartsobol.analysis.request import evenly_spaced
from bartsobol.analysis.run_marks import marks_of_input, marks_of_pair
from bartsobol.analysis.slashes import SlashedEffects
from bartsobol.arguments import (
    as_list,
    as_names,
    input_numbers,
    matching,
    require_room,
    whole_number,
)
from bartsobol.execution import run_tasks, where_readable
from bartsobol.laws.resolve import named_by, parse_inputs, resolve_laws
from bartsobol.posteriors.origins import load
from bartsobol.posteriors.reading import gather
from bartsobol_engine.axes import Axis
from bartsobol_engine.errors import InputError, warn
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.messages import worded
from bartsobol_engine.models import AnyDraws, ModelKind
from bartsobol_storage.inputs.coordinates import along_outputs
from bartsobol_storage.inputs.header import Header, Input, Marginal, clean_name
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.posterior import PosteriorStore

_TASK_DRAWS = 1024
OTHER_LEVELS = "(other)"


class _Wanted(NamedTuple):
    """What the task of every piece of the draws computes."""

    joint: JointLaw
    effects: list[list[Axis]]  # each has one axis, or two
    pools: dict[int, Pool]  # for the members of blocks, by input
    is_pure: bool


def effects(
    posterior: Any,
    variables: Iterable[str | Sequence[str]],
    inputs: Any = None,
    *,
    together: Mapping[str, Any] | str | None = None,
    correlation: Any = None,
    pure: bool = False,
    points: int = 256,
    at: Mapping[str, Sequence[float]] | None = None,
    draws: int | None = None,
) -> xr.Dataset:
    """Compute exact main effects E[f | x_i] and two-way surfaces E[f | x_i, x_j] for every draw.

    Parameters
    ----------
    posterior : Posterior, or anything that `read` takes
    variables : list
        Names of inputs, and pairs of names. A pattern such as ``"R*"`` stands for each in turn.
    inputs : optional
        The laws over which the other inputs are averaged, as in `analyze`. A result stands for
        the laws that it was computed with.
    together, correlation : optional
        Blocks of dependent inputs, as in `analyze`. Of their members, only one with few values in
        a block of rows has an effect: the mean over the rows with each value.
    pure : bool, default False
        Subtract the mean and, from a surface, both main effects. What is left is the term of the
        Sobol' decomposition, whose variance is the set's V.
    points : int, default 256
        The most points for a numeric input: evenly spaced quantiles of its law. An effect of hard
        trees is a step function. If the cuts of all draws leave no more cells than this, there is
        instead a point in each, and the effect is given whole. For soft trees, the points are
        even in log x if the runs are and the law is uniform.
    at : dict, optional
        Points of your own for some numeric inputs.
    draws : int, optional
        Use only this many draws, evenly spaced.

    Returns
    -------
    xarray.Dataset
        A variable for each entry, named ``"x1"`` or ``"x1:x2"``, with the dimensions ``draw`` and
        ``x1_value`` and so on. The coordinate ``x1_weight`` is the probability that each point
        stands for, and ``x1_low`` and ``x1_high`` are the ends of its cell. A categorical input has
        a point for each level. No file format allows a slash in a name, so it is saved as U+2215,
        which looks alike. The attributes of ``x1_value`` tell plots its scale, and where runs lie.
    """
    store = load(gather(posterior))
    given = parse_inputs(inputs, together=together, correlation=correlation)
    where = where_readable(store.location)
    header = named_by(given, store.header)
    inputs_of_effects = _inputs_of_effects(as_list(variables), header)
    laws = resolve_laws(given, header, store)
    for caveat in laws.caveats:
        warn(caveat.text)
    chosen = evenly_spaced(store.n_draws, draws, "draws")
    pieces = _pieces(store, chosen)
    unknown: Sequence[Marginal | None] = [None] * len(header.inputs)
    marginals = store.marginals() or unknown

    axes = given_axes(at or {}, header, laws.joint)
    pools = {}
    for numbers in inputs_of_effects:
        if laws.joint.member_of[numbers].max() >= 0:
            axes[numbers[0]], pools[numbers[0]] = member_axis(numbers, header, laws)
    remaining = sorted({number for numbers in inputs_of_effects for number in numbers} - set(axes))
    most = whole_number(points, "points", 1)
    axes |= default_axes(remaining, laws.joint, marginals, pieces, most, where)

    by_effect = [[axes[number] for number in numbers] for numbers in inputs_of_effects]
    wanted = _Wanted(laws.joint, by_effect, pools, pure)
    _require_room(wanted, len(chosen) * header.n_outputs)
    by_piece = run_tasks(_compute, wanted, pieces, "Computing effects", where=where)
    values = [np.concatenate(parts) for parts in zip(*by_piece, strict=True)]

    coords: dict[str, Any] = {"draw": chosen, "chain": ("draw", store.chains()[chosen])}
    for axis in itertools.chain.from_iterable(by_effect):
        marks = marks_of_input(axis, laws.joint.by_input[axis.variable], marginals[axis.variable])
        coords |= _coordinates(header.inputs[axis.variable], axis, marks)
    return _labelled(values, wanted, coords | along_outputs(header.outputs), header, store)


def _inputs_of_effects(variables: list[Any], header: Header) -> list[list[int]]:
    """Return the numbers of the one or two inputs of each effect that `variables` asks for."""
    found = [numbers for entry in variables for numbers in _expanded(entry, header)]
    if not found or max(map(len, found)) > 2:
        raise InputError('variables must list inputs and pairs of them: ["x1", ("x1", "x2")].')
    return found


def _expanded(entry: Any, header: Header) -> list[list[int]]:
    """List the effects of one entry. A pattern in it stands for each input that it matches."""
    position = header.positions
    names = header.names
    if isinstance(entry, str):
        entry = [entry] if matching(clean_name(entry), position, names) else entry.split(":")
    # This refuses what is no list of inputs.
    input_numbers(entry, position, "variables", names)
    distinct: dict[frozenset[int], list[int]] = {}
    for numbers in itertools.product(*(matching(x, position, names) for x in as_names(entry))):
        if len(set(numbers)) == len(numbers):
            distinct.setdefault(frozenset(numbers), list(numbers))
    return list(distinct.values())


def _pieces(store: PosteriorStore, chosen: np.ndarray) -> list[DrawRange]:
    """Share the chosen draws out among tasks."""
    ends = np.flatnonzero(np.diff(chosen // _TASK_DRAWS)) + 1
    return [store.draws_at(numbers) for numbers in np.split(chosen, ends)]


def _require_room(wanted: _Wanted, n_rows: int) -> None:
    n_points = sum(int(np.prod([len(axis.points) for axis in axes])) for axes in wanted.effects)
    require_room(8 * n_rows * n_points, worded("Ask for fewer {draws=} or {points=}."))


def _compute(wanted: _Wanted, piece: DrawRange) -> list[np.ndarray]:
    """Return each effect's values (draw, point, ..., output) for some draws."""
    batches = list(piece.read())
    factor_of = wanted.joint.factor_of
    values = []
    for axes in wanted.effects:
        pool = wanted.pools.get(axes[0].variable)
        if pool:
            on_factors = [pool.rows]
        else:
            on_factors = [axis._replace(variable=int(factor_of[axis.variable])) for axis in axes]
        effect = np.concatenate([_effect(piece.model, x, wanted, on_factors) for x in batches])
        values.append(pool.means(effect) if pool else effect)
    return values


def _effect(model: ModelKind, draws: AnyDraws, wanted: _Wanted, axes: list[Axis]) -> np.ndarray:
    """Return the mean given the inputs of `axes`, or its pure part."""
    conditional = model.conditional_mean(draws, wanted.joint, axes)
    if not wanted.is_pure:
        return model.with_offset(draws, conditional)
    mean = model.conditional_mean(draws, wanted.joint, [])[:, None]
    if len(axes) == 1:
        return conditional - mean
    first, second = (model.conditional_mean(draws, wanted.joint, [axis]) for axis in axes)
    return conditional - first[:, :, None] - (second - mean)[:, None, :]


def _labelled(
    values: Sequence[np.ndarray],
    wanted: _Wanted,
    coords: dict[str, Any],
    header: Header,
    store: PosteriorStore,
) -> xr.Dataset:
    """Make the dataset, from each effect's values (draw, point, ..., output)."""
    has_pairs = max(map(len, wanted.effects)) > 1
    rows = store.rows() if has_pairs else None
    quantity = "pure effect" if wanted.is_pure else "mean"
    data = {}
    for axes, effect in zip(wanted.effects, values, strict=True):
        numbers = [axis.variable for axis in axes]
        names = [header.names[number] for number in numbers]
        attrs = {"long_name": f"{quantity} given {' and '.join(names)}"}
        dims = ["draw", "output", *(f"{name}_value" for name in names)]
        variable = xr.Variable(
            dims, np.moveaxis(effect, -1, 1), attrs | marks_of_pair(rows, numbers)
        )
        data[":".join(names)] = variable if header.outputs else variable.isel(output=0)
    if clash := set(data) & set(coords):
        raise InputError(f"The input {clash.pop()!r} has the name of a coordinate. Rename it.")
    about = {
        "response": header.response,
        "link": header.link,
        "event": header.event,
        "units": json.dumps(header.units),
        "pure": int(wanted.is_pure),
        "trees": header.model,
    }
    has_slashes = any("/" in name for name in data)
    return (SlashedEffects if has_slashes else xr.Dataset)(data, coords, about)


def _coordinates(described: Input, axis: Axis, marks: dict[str, Any]) -> dict[str, Any]:
    """Return the coordinates along one input's axis, as xarray takes them."""
    name = described.name
    dim = f"{name}_value"
    coords = {}
    if described.levels:
        labels = np.array([*described.levels, OTHER_LEVELS], object)[: described.level_count]
    else:
        labels = axis.points
        coords[f"{name}_low"] = dim, axis.low, {"long_name": "low end of the cell"}
        coords[f"{name}_high"] = dim, axis.high, {"long_name": "high end of the cell"}
    coords[dim] = dim, labels, {"long_name": name} | marks
    coords[f"{name}_weight"] = dim, axis.weights, {"long_name": "probability"}
    return coords
