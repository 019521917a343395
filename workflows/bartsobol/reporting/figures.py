"""Choose the report's figures, and their sizes."""

import json
import math
from functools import partial
from typing import Any

import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr

from bartsobol import plot
from bartsobol.analysis.effects import effects
from bartsobol.labels import Labels
from bartsobol.plot.checks import sigma_of
from bartsobol.plot.mapping import height_for, is_tall, pooling_note
from bartsobol.plot.shares import N_HIDDEN, row_height
from bartsobol.plot.style import thinned
from bartsobol.posteriors.posterior import Posterior
from bartsobol.reporting.images import NARROW_INCHES, Shape, grid_image, single_image
from bartsobol.reporting.wording import NOTABLE_INTERACTION, by_rank, inputs_of_set
from bartsobol.results.fields import Field, field_of, means_by_place
from bartsobol.results.opening import has_chains
from bartsobol_engine.errors import InputError

# How many inputs each kind of figure shows.
_TOP = 15
_PAIRED = 8
_TRACES = 3
_CURVES = 6
_MAPS = 6

_WORTH_A_MAP = 0.02
_CURVE_DRAWS = 1000

# Images, and a few facts for their captions, under the keys by which `page.html` knows them.
Figures = dict[str, Any]


def draw_figures(
    result: xr.Dataset,
    table: pd.DataFrame,
    posterior: Posterior | None,
    prob: float,
    labels: Labels,
) -> Figures:
    """Draw the figures of one response, given its summary. If it is constant, there are none."""
    ranked = list(by_rank(table, "total_order").index)
    if not ranked:
        return {}
    leading = _load_leading(result, table)
    n_member_rows = result.sizes["member"] - len(ranked) + 1 if "member_shapley" in result else 0
    figures = _shares(leading, ranked, n_member_rows, prob, labels)
    if has_chains(leading):
        figures |= _traces(leading, len(ranked), posterior, labels)
    if posterior is not None:
        figures |= _fit(result, posterior, prob, labels)
        figures |= _effects(result, table, posterior, ranked, prob, labels)
    return figures


def draw_outputs(
    result: xr.Dataset, posterior: Posterior | None, prob: float, labels: Labels
) -> Figures:
    """Draw the shares by output, and the fit of the output that is predicted worst."""
    field = field_of(result)
    if field:
        figures = _maps(result, field, labels)
    else:
        draw = partial(plot.outputs, result, prob=prob, labels=labels)
        image = grid_image(draw, Shape(1, 1, 7.4, 4.2), Shape(1, 1, NARROW_INCHES, 4.6))
        figures = {"outputs": image}
    is_judged = "explained" in result.coords and result["explained"].notnull().any()
    if posterior is not None and is_judged:
        worst = result.isel(output=int(np.nanargmin(result["explained"])))
        figures |= _fit(worst, posterior, prob, labels)
    return figures


def _load_leading(result: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """Load, once for all plots, some draws of the inputs that matter or interact most."""
    total = table.xs("total_order")["mean"].fillna(0).to_numpy()
    first = table.xs("first_order")["mean"].fillna(0).to_numpy()
    most_important = np.argsort(-total, kind="stable")[: _TOP + 1]
    most_interacting = np.argsort(first - total, kind="stable")[: _TOP + 1]
    kept = np.union1d(most_important, most_interacting)
    leading = thinned(result).isel(variable=kept)
    names = leading["variable"].to_numpy()
    pairs = [f"{one}:{other}" for one in names for other in names]
    leading = leading.isel(variable_set=np.isin(leading["variable_set"], pairs))
    if "member_shapley" in leading:
        leading = leading.isel(member=np.isin(leading["member_of"], names))
    leading = leading.compute(scheduler=dask.threaded.get)
    leading.encoding = {N_HIDDEN: len(total) - len(kept)}
    return leading


def _shares(
    leading: xr.Dataset, ranked: list[str], n_member_rows: int, prob: float, labels: Labels
) -> Figures:
    """Draw the indices of inputs, orders, groups and pairs. `ranked` names all the inputs."""
    names = ranked[: _TOP + 1]
    # A narrow page breaks names into more lines, so allow for longer ones.
    row_inches = row_height([f"{labels(name)}{' ' * 12}." for name in names], labels)
    if labels.texts:
        row_inches += 0.08
    figures = {
        "indices": single_image(
            partial(plot.indices, leading, _TOP, prob, labels=labels),
            width=6.6,
            height=1.3 + row_inches * (len(names) + n_member_rows),
        ),
        "orders": single_image(partial(plot.orders, leading, prob, labels=labels), 4.3, 3.0),
        "comparison": grid_image(
            partial(plot.comparison, leading, _TOP, prob, labels=labels),
            wide=Shape(1, 4, 8.6, 0.9 + 0.85 * row_inches * len(names)),
            narrow=Shape(2, 2, NARROW_INCHES, 1.6 + 2 * row_inches * len(names)),
        ),
    }
    if "group_total" in leading:
        figures["groups"] = single_image(
            partial(plot.groups, leading, _TOP, prob, labels=labels),
            width=6.6,
            height=1.4 + 0.55 * min(leading.sizes["group"], _TOP),
        )
    if len(ranked) > 1:
        figures["interactions"] = single_image(
            partial(plot.interactions, leading, _PAIRED, labels=labels),
            width=6.0,
            height=min(2.6 + 0.3 * len(ranked), 5.0),
        )
    return figures


def _traces(
    leading: xr.Dataset, n_inputs: int, posterior: Posterior | None, labels: Labels
) -> Figures:
    """Draw the chains of the largest total indices, and of sigma if it is known."""
    has_sigma = posterior is not None and bool(np.isfinite(sigma_of(leading, posterior)).any())
    n_panels = min(n_inputs, _TRACES)
    if has_sigma:
        n_panels += 1
    wide = Shape(n_panels, 1, 6.6, 0.6 + 1.1 * n_panels)
    draw = partial(plot.traces, leading, posterior, _TRACES, labels=labels)
    image = grid_image(draw, wide, wide._replace(width=NARROW_INCHES), shared="x")
    return {"traces": image, "has_sigma": has_sigma}


def _maps(result: xr.Dataset, field: Field, labels: Labels) -> dict[str, Any]:
    """Map the inputs that matter somewhere, and say what became of any further dimension."""
    totals = np.nan_to_num(means_by_place(thinned(result), "total_order", field))
    n_maps = int(np.clip(np.sum(totals.max(axis=0) >= _WORTH_A_MAP), 1, _MAPS))

    def grid(n_columns: int, width: float) -> Shape:
        n_rows = math.ceil(n_maps / n_columns)
        return Shape(n_rows, n_columns, width, height_for(field, n_rows, n_columns, width))

    if n_maps == 1:
        wide = grid(1, 5.0)
    else:
        wide = grid(3 if is_tall(field) and n_maps not in (2, 4) else 2, 7.4)
    narrow = grid(2 if is_tall(field) and n_maps > 2 else 1, NARROW_INCHES)
    image = grid_image(partial(plot.maps, result, n_maps, labels=labels), wide, narrow)
    return {"maps": image, "pooling": pooling_note(field, labels.in_prose())}


def _fit(result: xr.Dataset, posterior: Posterior, prob: float, labels: Labels) -> Figures:
    """Draw one response's held-out predictions, or else its training runs, if either is kept."""
    store = posterior._store
    is_held_out = store.held_out() is not None
    if "output_weights" in result.attrs or not (is_held_out or store.fitted() is not None):
        return {}
    output = result["output"].to_numpy()[()] if store.header.outputs else None
    draw = partial(plot.predictions, posterior, y=output, prob=prob, labels=labels)
    try:
        image = single_image(draw, 4.3, 4.1)
    except InputError:
        return {}
    return {"held_out" if is_held_out else "fit": image}


def _effects(
    result: xr.Dataset,
    table: pd.DataFrame,
    posterior: Posterior,
    ranked: list[str],
    prob: float,
    labels: Labels,
) -> Figures:
    """Draw the leading inputs' curves and the largest pair's surface, or say why there are none."""
    laws = json.loads(result.attrs["input_laws"])
    blocks = {name for name, law in laws.items() if "members" in law}
    names = [name for name in ranked if name not in blocks][:_CURVES]
    if not names:
        return {"no_effects": "Every input is in a block, and cannot vary by itself."}
    if "output_weights" in result.attrs:
        return {"no_effects": "They belong to one output, so report on that one to see them."}
    pair = _largest_pair(result, table)
    surface = None
    try:
        curves = _effects_for(result, posterior, names, draws=_CURVE_DRAWS)
        if pair and blocks.isdisjoint(pair):
            surface = _effects_for(result, posterior, [pair], points=128, draws=200)
    except InputError as error:
        return {"no_effects": str(error)}
    figures = {
        "curves": grid_image(
            partial(plot.main_effects, curves, prob=prob, labels=labels),
            wide=_grid_of_curves(len(names), most_columns=3, column_inches=2.5),
            narrow=_grid_of_curves(len(names), most_columns=2, column_inches=1.65),
        )
    }
    if surface is not None:
        figures["surface"] = single_image(partial(plot.surface, surface, labels=labels), 5.4, 3.9)
    return figures


def _effects_for(
    result: xr.Dataset, posterior: Posterior, variables: list[Any], **options: Any
) -> xr.Dataset:
    """Compute effects under a result's laws, for its one response. Without a mean they are pure."""
    pure = bool(result["mean"][0].isnull())
    computed = effects(posterior, variables, result, pure=pure, **options)
    return computed.sel(output=result["output"]) if "output" in computed.dims else computed


def _grid_of_curves(n_curves: int, most_columns: int, column_inches: float) -> Shape:
    n_rows = math.ceil(n_curves / most_columns)
    n_columns = min(n_curves, most_columns)
    return Shape(n_rows, n_columns, 0.7 + column_inches * max(n_columns, 1.4), 2.4 * n_rows)


def _largest_pair(result: xr.Dataset, table: pd.DataFrame) -> list[str]:
    """Return the pair that interacts most, unless that is too little to see."""
    pairs = result["variable_set"].to_numpy()[result["set_size"].to_numpy() == 2]
    if not len(pairs):
        return []
    means = table.xs("sobol")["mean"].loc[pairs]
    return inputs_of_set(result, means.idxmax()) if means.max() >= NOTABLE_INTERACTION else []
