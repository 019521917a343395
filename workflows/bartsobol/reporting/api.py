"""`report`."""

import json
import os
import uuid
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.labels import Labels, labels_for
from bartsobol.laws.blocks import by_input
from bartsobol.laws.describing import ABOUT_MEMBERS, copula_note, describe_law
from bartsobol.posteriors.matching import analysed_posterior, is_analysed_in
from bartsobol.posteriors.posterior import Posterior
from bartsobol.reporting import wording
from bartsobol.reporting.figures import draw_figures, draw_outputs
from bartsobol.reporting.methods import methods
from bartsobol.results.opening import as_result, has_chains
from bartsobol.results.overall import mean_by_output, overall, where_inputs_matter
from bartsobol.results.summary import make_summary, ranked_rows
from bartsobol.trust.results import fitted_by, ranking_note, scale_note, weighting_note
from bartsobol_engine.errors import InputError, StoreError, quoted, suggestion, warn
from bartsobol_storage.access.addresses import local_path, reason, without_secrets
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.stores.result import kept_posterior
from bartsobol_storage.stores.schema import VARIABLES

_MEASURES = ["first_order", "shapley", "total_order"]
_MOST_INPUTS = 50
_MOST_INTERACTIONS = 6


def report(
    result: Any,
    path: str | os.PathLike[str],
    posterior: Any = None,
    *,
    prob: float = 0.95,
    labels: Any = None,
) -> Path:
    """Write one HTML file that explains a result, and that can be read offline.

    Parameters
    ----------
    result : xarray.Dataset or path
        A lazy result is never loaded whole.
    path : path
        The file to write. An existing file is replaced only if it is HTML.
    posterior : Posterior or path, optional
        Adds effect curves and checks of the fit. By default, the one kept inside a result store.
    prob : float, default 0.95
        The probability of the intervals.
    labels : dict or path, optional
        Readable names, as ``{"ecs": "Climate sensitivity"}``, or with a unit, as
        ``{"ecs": ("Climate sensitivity", "K")}``. A path names a TOML file of them.

    Returns
    -------
    pathlib.Path
    """
    return make_report(result, path, posterior, prob, labels, str)[0]


def make_report(
    result: Any,
    path: str | os.PathLike[str],
    posterior: Any,
    prob: float,
    labels: Any,
    phrase: Callable[[str], str],
) -> tuple[Path, pd.DataFrame]:
    """Write the report with remedies as `phrase` words them. Also return the summary."""
    target, dataset = check_report_path(path), as_result(result, may_have_outputs=True)
    if missing := {name for name in VARIABLES if not name.startswith(("group", "member"))} - set(
        dataset
    ):
        raise InputError(f"A report needs the whole result, and this lacks {min(missing)!r}.")
    if dataset.sizes["variable"] < len(json.loads(dataset.attrs["input_laws"])):
        raise InputError("A report needs the whole result, and this lacks some of its inputs.")
    given = labels_for(labels, dataset.attrs)
    _warn_of_strays(given, dataset)
    whole = overall(dataset) if "output" in dataset.dims else dataset
    found, table = _find_posterior(dataset, posterior), make_summary(whole, prob)
    _write(_page(dataset, whole, table, found, given, phrase), target)
    return target, table


def _warn_of_strays(labels: Labels, result: xr.Dataset) -> None:
    """A misspelt name would only leave a plot as it was."""
    if not labels.texts:
        return
    records = by_input(json.loads(result.attrs["input_laws"]))
    known = {
        *records,
        *map(str, result.coords),
        result.attrs["response"],
        result.attrs.get("event"),
    }
    known.update(level for each in records.values() if each for level in each.get("weights", ()))
    for name in {"variable", "group", "output"}.intersection(result.coords):
        known.update(text(x) for x in np.ravel(result[name]) for text in (str, output_text))
    if strays := [name for name in labels.texts if name not in known]:
        warn(
            f"labels names {quoted(strays)}, which the result lacks. "
            f"{suggestion(strays[0], records)}"
        )


def _about_outputs(result: xr.Dataset, table: pd.DataFrame, labels: Labels) -> dict[str, Any]:
    return {
        "lines": where_inputs_matter(result, table, labels),
        "note": weighting_note(mean_by_output(result["variance"])),
    }


def check_report_path(path: str | os.PathLike[str]) -> Path:
    target = local_path(path)
    if target is None or target.is_dir() or not target.parent.is_dir():
        name = without_secrets(str(path))
        raise StoreError(f"{name} is not a file in a local folder that exists. Give such a path.")
    if target.exists() and target.suffix.lower() not in (".html", ".htm") and target.stat().st_size:
        raise StoreError(f"{path} exists and is not an .html file. Choose another name.")
    return target


def _page(
    given: xr.Dataset,
    result: xr.Dataset,
    table: pd.DataFrame,
    posterior: Posterior | None,
    labels: Labels,
    phrase: Callable[[str], str],
) -> str:
    """If the `given` result has outputs, `result` is of all of them together."""
    prob, drawn, labels = table.attrs["prob"], labels, labels.in_prose()
    inputs = _rows(table, "total_order", _MEASURES, _MOST_INPUTS)
    laws = json.loads(result.attrs["input_laws"])
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    has_outputs = "output" in given.dims
    return template.render(
        title=wording.title(given, labels),
        attrs=result.attrs,
        n_inputs=len(by_input(laws)),
        sizes=result.sizes,
        n_chains=len(set(result["chain"].to_numpy())) if has_chains(result) else 1,
        fitted_by=fitted_by(result),
        chance=f"{100 * prob:g}%",
        finding=wording.finding(given, result, table, labels),
        methods=methods(result, prob, labels),
        label=labels,
        ranking_note=ranking_note(result),
        caveats=list(zip(table.attrs["codes"], table.attrs["warnings"], strict=True)),
        phrase=phrase,
        scale_note=scale_note(result.attrs, with_remedy=False),
        assumed=set(json.loads(result.attrs.get("assumed_laws", "[]"))),
        inputs=inputs,
        laws={
            name: describe_law(x, labels)
            for row in inputs
            for name, x in _laws_of(row["name"], laws)
        },
        blocks={name: describe_law(x, labels) for name, x in laws.items() if "members" in x},
        members=_rows(table, "member_shapley", [f"member_{x}" for x in _MEASURES], _MOST_INPUTS),
        about_members=ABOUT_MEMBERS,
        copula_note=copula_note(result.attrs),
        groups=_rows(table, "group_total", ["group_closed", "group_total"], _MOST_INPUTS),
        interactions=[
            row | {"name": wording.set_label(result, row["name"], labels, ":")}
            for row in _rows(table, "sobol", ["sobol"], _MOST_INTERACTIONS)
        ],
        figures=draw_figures(result, table, posterior, prob, drawn)
        | (draw_outputs(given, posterior, prob, drawn) if has_outputs else {}),
        several=has_outputs and _about_outputs(given, table, labels),
        has_posterior=posterior is not None,
    )


def _write(page: str, target: Path) -> None:
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_text(page, "utf-8")
        partial.replace(target)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise StoreError(f"Cannot write {target}: {reason(error)}. Choose another path.") from None


def _laws_of(name: str, laws: dict[str, Any]) -> list[tuple[str, Any]]:
    """Under a copula, each member has a law of its own too."""
    record = laws[name]
    return [(name, record), *zip(record.get("members", ()), record.get("laws", ()), strict=False)]


def _find_posterior(result: xr.Dataset, given: Any) -> Posterior | None:
    if given is not None:
        return Posterior(analysed_posterior(result, given))
    store = kept_posterior(result.encoding["location"]) if "location" in result.encoding else None
    store = store if store and is_analysed_in(result, store) else None
    return Posterior(store) if store else None


def _rows(table: pd.DataFrame, by: str, measures: list[str], most: int) -> list[dict[str, Any]]:
    if not (found := ranked_rows(table, by, measures)):
        return []
    ranked, *parts = found
    return [
        {
            "name": row["name"],
            "cells": [_cell(part.iloc[at]) for part in parts],
            "r_hat": "" if pd.isna(row["r_hat"]) else f"{row['r_hat']:.2f}",
        }
        for at, row in ranked[:most].iterrows()
    ]


def _cell(row: pd.Series) -> tuple[str, str]:
    spread = "" if pd.isna(row["lower"]) else f"{row['lower']:.3f}\u2013{row['upper']:.3f}"
    return "" if pd.isna(row["mean"]) else f"{row['mean']:.3f}", spread
