"""`effects`: how each draw's function varies with one input, or with two."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bartsobol.analysis.member_effects import Pool, member_axis
from bartsobol.analysis.plan import evenly_spaced
from bartsobol.analysis.run_marks import marks_of_input, marks_of_pair, runs_span_decades
from bartsobol.analysis.slashes import SlashedEffects
from bartsobol.arguments import (
    as_list,
    as_names,
    by_pattern,
    input_numbers,
    matching,
    require_room,
    whole_number,
)
from bartsobol.execution import run_tasks, where_readable
from bartsobol.laws.resolve import named_by, parse_inputs, resolve_laws
from bartsobol.posteriors.origins import load
from bartsobol.posteriors.reading import gather
from bartsobol_engine.axes import Axis, isolated_points, make_axis, over_decades
from bartsobol_engine.errors import InputError, warn
from bartsobol_engine.laws import Categorical, JointLaw, Uniform
from bartsobol_engine.models import AnyDraws, ModelKind
from bartsobol_storage.inputs.coordinates import along_outputs
from bartsobol_storage.inputs.header import Header, Input, clean_name
from bartsobol_storage.stores.draws import DrawRange

_TASK_DRAWS = 1024
OTHER_LEVELS = "(other)"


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
    wanted = _wanted(as_list(variables), header)
    if not wanted or max(map(len, wanted)) > 2:
        raise InputError('variables must list inputs and pairs of them: ["x1", ("x1", "x2")].')
    laws = resolve_laws(given, header, store)
    for each_caveat in laws.caveats:
        warn(each_caveat.text)
    joint, marginals = laws.joint, list[Any](store.marginals() or ()) or [None] * len(header.inputs)
    chosen = evenly_spaced(store.n_draws, draws, "draws")
    groups = np.split(chosen, np.flatnonzero(np.diff(chosen // _TASK_DRAWS)) + 1)
    pieces = list(map(store.draws_at, groups))

    axes, pools = _given_axes(at or {}, header, joint), {}
    for each in (x for x in wanted if joint.member_of[x].max() >= 0):
        axes[each[0]], pools[each[0]] = member_axis(each, header, laws)
    needed = sorted({number for each in wanted for number in each} - set(axes))
    most = whole_number(points, "points", 1)
    found = run_tasks(_find_cuts, (needed, most), pieces, "Finding cuts", where=where)
    for number, cuts in zip(needed, zip(*found, strict=True), strict=True):
        law, runs = joint.by_input[number], marginals[number]
        axes[number] = make_axis(number, law, _few(cuts, most), most)
        # Quantiles of the law would leave all but the top decades of the runs without a point.
        is_spread = pieces[0].model.is_smooth and runs_span_decades(runs)
        if is_spread and isinstance(law, Uniform) and law.low >= 0 and runs.values[0] < law.high:
            axes[number] = over_decades(number, law, runs.values[0], most)
    requests = [[axes[number] for number in each] for each in wanted]
    size = sum(np.prod([len(axis.points) for axis in each]) for each in requests)
    require_room(8 * len(chosen) * header.n_outputs * int(size), "Ask for fewer draws= or points=.")
    parts = run_tasks(
        _compute, (joint, requests, pools, pure), pieces, "Computing effects", where=where
    )

    coords: dict[str, Any] = {"draw": chosen, "chain": ("draw", store.chains()[chosen])}
    for axis in (axis for each in requests for axis in each):
        marks = marks_of_input(axis, joint.by_input[axis.variable], marginals[axis.variable])
        coords |= _coordinates(header.inputs[axis.variable], axis, marks)
    coords |= along_outputs(header.outputs)
    data, rows = {}, store.rows() if max(map(len, wanted)) > 1 else None
    for each, values in zip(wanted, zip(*parts, strict=True), strict=True):
        names = [header.names[number] for number in each]
        long_name = f"{'pure effect' if pure else 'mean'} given {' and '.join(names)}"
        dims = ("draw", *(f"{name}_value" for name in names))
        whole = np.concatenate(values)
        if header.outputs:
            dims, whole = ("draw", "output", *dims[1:]), np.moveaxis(whole, -1, 1)
        data[":".join(names)] = dims, whole, {"long_name": long_name} | marks_of_pair(rows, each)
    if clash := set(data) & set(coords):
        raise InputError(f"The input {clash.pop()!r} has the name of a coordinate. Rename it.")
    about = {"response": header.response, "link": header.link, "event": header.event}
    about["units"] = json.dumps(header.units)
    kind = SlashedEffects if any("/" in name for name in data) else xr.Dataset
    return kind(data, coords, {**about, "pure": int(pure), "trees": header.model})


def _wanted(variables: list[Any], header: Header) -> list[list[int]]:
    """Return the inputs of each effect. A pattern stands for each input that it matches in turn."""
    position, names = header.positions, header.names
    wanted = []
    for entry in variables:
        if isinstance(entry, str):
            entry = [entry] if matching(clean_name(entry), position, names) else entry.split(":")
        # This refuses what is no list of inputs.
        input_numbers(entry, position, "variables", names)
        choices = itertools.product(*(matching(x, position, names) for x in as_names(entry)))
        distinct: dict[frozenset[int], list[int]] = {}
        for choice in choices:
            distinct.setdefault(frozenset(choice), list(choice))
        wanted += [choice for key, choice in distinct.items() if len(key) == len(choice)]
    return wanted


def _given_axes(at: Mapping[str, Any], header: Header, joint: JointLaw) -> dict[int, Axis]:
    entries = [([clean_name(name)], values) for name, values in at.items()]
    given = by_pattern(
        entries, header.positions, header.names, "at", lambda _, a, b: np.array_equal(a, b)
    )
    axes = {}
    for (number,), values in given.items():
        name = header.inputs[number].name
        points = np.unique(values)
        is_numeric = points.dtype.kind in "iuf" and len(points) and not np.isnan(points).any()
        if isinstance(joint.by_input[number], Categorical) or not is_numeric:
            raise InputError(
                f"at must give numbers for a numeric input, and does not for {name!r}."
            )
        if joint.member_of[number] >= 0:
            raise InputError(
                f"{name!r} is in a block, whose rows decide its points. Leave it out of at."
            )
        axes[number] = isolated_points(number, points.astype(float), np.full(len(points), np.nan))
    return axes


def _few(cuts: Iterable[np.ndarray | None], most: int) -> np.ndarray | None:
    """Join sets of cuts, or return None once they make more than `most` cells."""
    joined = np.empty(0)
    for each in cuts:
        if each is None or len(joined := np.union1d(joined, each)) >= most:
            return None
    return joined


def _find_cuts(shared: tuple[list[int], int], piece: DrawRange) -> list[np.ndarray | None]:
    (needed, most), runs, model = shared, list(piece.read()), piece.model
    return [_few((model.thresholds(run, number) for run in runs), most) for number in needed]


def _compute(
    shared: tuple[JointLaw, list[list[Axis]], dict[int, Pool], bool], piece: DrawRange
) -> list[np.ndarray]:
    (joint, requests, pools, pure), runs, model = shared, list(piece.read()), piece.model
    found = []
    for axes in requests:
        pool = pools.get(axes[0].variable)
        own = [x._replace(variable=int(joint.factor_of[x.variable])) for x in axes]
        values = [_effect(model, run, joint, [pool.rows] if pool else own, pure) for run in runs]
        found.append(pool.means(np.concatenate(values)) if pool else np.concatenate(values))
    return found


def _effect(
    model: ModelKind, run: AnyDraws, joint: JointLaw, axes: list[Axis], pure: bool
) -> np.ndarray:
    given = model.conditional_mean(run, joint, axes)
    if not pure:
        return model.with_offset(run, given)
    mean = model.conditional_mean(run, joint, [])[:, None]
    if len(axes) == 1:
        return given - mean
    first, second = (model.conditional_mean(run, joint, [axis]) for axis in axes)
    return given - first[:, :, None] - (second - mean)[:, None, :]


def _coordinates(target: Input, axis: Axis, marks: dict[str, Any]) -> dict[str, Any]:
    labels = np.array([*target.levels, OTHER_LEVELS], object)[: target.level_count]
    dim = f"{target.name}_value"
    ends = {
        f"{target.name}_{end}": (dim, getattr(axis, end), {"long_name": f"{end} end of the cell"})
        for end in ("low", "high")
        if not target.levels
    }
    return ends | {
        dim: (dim, labels if target.levels else axis.points, {"long_name": target.name} | marks),
        f"{target.name}_weight": (dim, axis.weights, {"long_name": "probability"}),
    }
