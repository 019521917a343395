"""The report's figures, as SVG whose text the browser sets, so that any script shows."""

import base64
import io
import json
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bartsobol import plot
from bartsobol.analysis.effects import effects
from bartsobol.labels import Labels
from bartsobol.plot.checks import sigma_of
from bartsobol.plot.mapping import height_for, pooling_note, shape_of
from bartsobol.plot.shares import N_HIDDEN, row_height
from bartsobol.plot.style import thinned
from bartsobol.posteriors.posterior import Posterior
from bartsobol.reporting.wording import NOTABLE_INTERACTION
from bartsobol.results.fields import Field, field_of, means_by_place
from bartsobol.results.opening import has_chains
from bartsobol_engine.errors import InputError

TOP = 15
_CURVES = 6
_MAPS = 6
_WORTH_A_MAP = 0.02
_CURVE_DRAWS = 1000
# A phone shows this about as large as it is drawn, so that its text stays legible.
_NARROW_INCHES = 4.0


class Image(NamedTuple):
    """One figure as data URLs, laid out for a wide page and for a narrow one."""

    wide: str
    narrow: str


class Shape(NamedTuple):
    """A grid of axes, and its size in inches."""

    rows: int
    columns: int
    width: float
    height: float


def draw_figures(
    result: xr.Dataset,
    table: pd.DataFrame,
    posterior: Posterior | None,
    prob: float,
    labels: Labels,
) -> dict[str, Any]:
    ranked = table.xs("total_order").dropna(subset="mean").sort_values("rank", kind="stable")
    if ranked.empty:
        return {}
    few, named = _worth_drawing(result, table), {"labels": labels}
    names = list(ranked.index[: TOP + 1])
    members = result.sizes["member"] - len(ranked) + 1 if "member_shapley" in result else 0
    # A narrow page breaks names into more lines.
    row = row_height([f"{labels(name)}{' ' * 12}." for name in names], labels) + 0.08 * bool(
        labels.texts
    )
    figures: dict[str, Any] = {
        "indices": _image(
            lambda ax: plot.indices(few, TOP, prob, ax, **named),
            6.6,
            1.3 + row * (len(names) + members),
        ),
        "orders": _image(lambda ax: plot.orders(few, prob, ax, **named), 4.3, 3.0),
        "comparison": _panels(
            lambda ax: plot.comparison(few, TOP, prob, ax, **named),
            Shape(1, 4, 8.6, 0.9 + 0.85 * row * len(names)),
            Shape(2, 2, _NARROW_INCHES, 1.6 + 2 * row * len(names)),
        ),
    }
    if "group_total" in few:
        height = 1.4 + 0.55 * min(few.sizes["group"], TOP)
        figures["groups"] = _image(lambda ax: plot.groups(few, TOP, prob, ax, **named), 6.6, height)
    if len(ranked) > 1:
        height = min(2.6 + 0.3 * len(ranked), 5.0)
        figures["interactions"] = _image(
            lambda ax: plot.interactions(few, 8, ax, **named), 6.0, height
        )
    if has_chains(few):
        has_sigma = posterior is not None and bool(np.isfinite(sigma_of(few, posterior)).any())
        figures["has_sigma"], count = has_sigma, min(len(ranked), 3) + has_sigma
        shapes = [Shape(count, 1, width, 0.6 + 1.1 * count) for width in (6.6, _NARROW_INCHES)]
        figures["traces"] = _panels(
            lambda ax: plot.traces(few, posterior, 3, ax, **named), shapes[0], shapes[1], "x"
        )
    if posterior is not None:
        figures |= _fit(result, posterior, prob, labels)
        figures |= _effects(result, table, posterior, list(ranked.index), prob, labels)
    return figures


def draw_outputs(
    result: xr.Dataset, posterior: Posterior | None, prob: float, labels: Labels
) -> dict[str, Any]:
    """Draw the shares by output, and the fit of the output that is predicted worst."""
    if field := field_of(result):
        shares = _maps(result, field, labels)
    else:
        image = _panels(
            lambda ax: plot.outputs(result, prob=prob, ax=ax, labels=labels),
            Shape(1, 1, 7.4, 4.2),
            Shape(1, 1, _NARROW_INCHES, 4.6),
        )
        shares = {"outputs": image}
    if posterior is None or "explained" not in result.coords or result["explained"].isnull().all():
        return shares
    worst = result.isel(output=int(np.nanargmin(result["explained"])))
    return shares | _fit(worst, posterior, prob, labels)


def _maps(result: xr.Dataset, field: Field, labels: Labels) -> dict[str, Any]:
    """Map the inputs that matter somewhere, and say what became of any further dimension."""
    totals = np.nan_to_num(means_by_place(thinned(result), "total_order", field))
    count = int(np.clip(np.sum(totals.max(axis=0) >= _WORTH_A_MAP), 1, _MAPS))
    is_tall = shape_of(field) > 0.7

    def grid(columns: int, width: float) -> Shape:
        rows = -(-count // columns)
        return Shape(rows, columns, width, height_for(field, rows, (width - 0.7) / columns))

    wide = grid(3 if is_tall and count not in (2, 4) else 2, 7.4) if count > 1 else grid(1, 5.0)
    narrow = grid(2 if is_tall and count > 2 else 1, _NARROW_INCHES)
    image = _panels(lambda ax: plot.maps(result, count, ax, labels=labels), wide, narrow)
    return {"maps": image, "pooling": pooling_note(field, labels.in_prose())}


def _worth_drawing(result: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """Load, once for all plots, some draws of the inputs that matter or interact most."""
    total, first = (
        table.xs(name)["mean"].fillna(0).to_numpy() for name in ("total_order", "first_order")
    )
    kept = np.union1d(
        *(np.argsort(-each, kind="stable")[: TOP + 1] for each in (total, total - first))
    )
    few = thinned(result).isel(variable=kept)
    names = few["variable"].to_numpy()
    few = few.isel(
        variable_set=np.isin(few["variable_set"], [f"{a}:{b}" for a in names for b in names])
    )
    if "member_shapley" in few:
        few = few.isel(member=np.isin(few["member_of"], names))
    few = few.compute(scheduler="threads")
    few.encoding = {N_HIDDEN: len(total) - len(kept)}
    return few


def _fit(result: xr.Dataset, posterior: Posterior, prob: float, labels: Labels) -> dict[str, Any]:
    store = posterior._store
    is_held_out = store.held_out() is not None
    if "output_weights" in result.attrs or not (is_held_out or store.fitted() is not None):
        return {}
    output = result["output"].to_numpy()[()] if store.header.outputs else None
    try:
        image = _image(
            lambda ax: plot.predictions(posterior, None, output, prob, ax, labels=labels), 4.3, 4.1
        )
    except InputError:
        return {}
    return {"held_out" if is_held_out else "fit": image}


def _effects(
    result: xr.Dataset,
    table: pd.DataFrame,
    posterior: Posterior,
    names: list[str],
    prob: float,
    labels: Labels,
) -> dict[str, Any]:
    blocks = {name for name, x in json.loads(result.attrs["input_laws"]).items() if "members" in x}
    names, pair = [x for x in names if x not in blocks][:_CURVES], _largest_pair(result, table)
    pair = [] if blocks.intersection(pair) else pair
    if not names:
        return {"no_effects": "Every input is in a block, and cannot vary by itself."}
    pure = bool(result["mean"][0].isnull())
    if "output_weights" in result.attrs:
        return {"no_effects": "They belong to one output, so report on that one to see them."}
    try:
        curves = effects(posterior, names, result, pure=pure, draws=_CURVE_DRAWS)
        joint = pair and effects(posterior, [pair], result, pure=pure, points=128, draws=200)
    except InputError as error:
        return {"no_effects": str(error)}
    if "output" in curves.dims:
        curves = curves.sel(output=result["output"])
        joint = joint.sel(output=result["output"]) if isinstance(joint, xr.Dataset) else joint
    grids = [(-(-len(names) // across), min(len(names), across)) for across in (3, 2)]
    shapes = [
        Shape(r, c, 0.7 + each * max(c, 1.4), 2.4 * r)
        for (r, c), each in zip(grids, (2.5, 1.65), strict=True)
    ]
    figures = {
        "curves": _panels(
            lambda ax: plot.main_effects(curves, None, prob, ax, labels=labels),
            shapes[0],
            shapes[1],
        )
    }
    if joint:
        figures["surface"] = _image(lambda ax: plot.surface(joint, ax=ax, labels=labels), 5.4, 3.9)
    return figures


def _largest_pair(result: xr.Dataset, table: pd.DataFrame) -> list[str]:
    """Return the pair that interacts most, unless that is too little to see."""
    pairs = result["variable_set"].to_numpy()[result["set_size"].to_numpy() == 2]
    means = table.xs("sobol")["mean"].loc[pairs] if len(pairs) else pd.Series([0.0])
    if not means.max() >= NOTABLE_INTERACTION:
        return []
    # Members are positions among the inputs as they were, before any sorting of the result.
    names = list(json.loads(result.attrs["input_laws"]))
    members = result["set_members"].to_numpy()[result["variable_set"] == means.idxmax()][0]
    return [names[at] for at in members[:2]]


def _image(draw: Callable[[Any], object], width: float, height: float) -> Image:
    narrow = min(width, _NARROW_INCHES)
    return _panels(draw, Shape(1, 1, width, height), Shape(1, 1, narrow, height))


def _panels(draw: Callable[[Any], object], wide: Shape, narrow: Shape, shared: str = "y") -> Image:
    first = _render(draw, wide, shared)
    return Image(first, "" if narrow == wide else _render(draw, narrow, shared))


def _render(draw: Callable[[Any], object], shape: Shape, shared: str) -> str:
    settings = {"svg.fonttype": "none", "svg.hashsalt": "bartsobol", "font.size": 9.5}
    buffer = io.BytesIO()
    with matplotlib.rc_context(settings | {"text.usetex": False}), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((shape.width, shape.height), layout="constrained")
        options: dict[str, Any] = {f"share{shared}": True}
        axes = figure.subplots(shape.rows, shape.columns, **options)
        used = np.ravel(np.asarray(draw(axes), object))
        for spare in np.ravel(axes)[len(used) :]:
            spare.remove()
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
