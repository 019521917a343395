"""`report`: check what it is given, and write the file."""

import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.labels import Labels, labels_for
from bartsobol.laws.blocks import by_input
from bartsobol.posteriors.matching import analysed_posterior, is_analysed_in
from bartsobol.posteriors.posterior import Posterior
from bartsobol.reporting.page import render_page
from bartsobol.results.opening import as_result
from bartsobol.results.overall import overall
from bartsobol.results.summary import make_summary
from bartsobol_engine.errors import InputError, StoreError, quoted, suggestion, warn
from bartsobol_storage.access.addresses import local_path, reason, without_secrets
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.stores.result import kept_posterior

# Every release has stored these.
_REQUIRED = {
    "first_order",
    "total_order",
    "shapley",
    "sobol",
    "unlisted",
    "by_order",
    "variance",
    "mean",
    "split_count",
    "rule_count",
}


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
    target, _ = make_report(result, path, posterior, prob, labels, phrase=str)
    return target


def make_report(
    result: Any,
    path: str | os.PathLike[str],
    posterior: Any,
    prob: float,
    labels: Any,
    phrase: Callable[[str], str],
) -> tuple[Path, pd.DataFrame]:
    """Write the report with remedies as `phrase` words them. Also return the summary."""
    target = check_report_path(path)
    result = as_result(result, may_have_outputs=True)
    _require_whole(result)
    labels = labels_for(labels, result.attrs)
    _warn_of_stray_labels(labels, result)
    whole = overall(result) if "output" in result.dims else result
    posterior = _find_posterior(result, posterior)
    table = make_summary(whole, prob)
    _write(render_page(result, whole, table, posterior, labels, phrase), target)
    return target, table


def check_report_path(path: str | os.PathLike[str]) -> Path:
    """Return the local file that a report may be written to, or refuse the path."""
    target = local_path(path)
    if target is None or target.is_dir() or not target.parent.is_dir():
        name = without_secrets(str(path))
        raise StoreError(f"{name} is not a file in a local folder that exists. Give such a path.")
    if target.exists() and target.suffix.lower() not in (".html", ".htm") and target.stat().st_size:
        raise StoreError(f"{path} exists and is not an .html file. Choose another name.")
    return target


def _require_whole(result: xr.Dataset) -> None:
    """Refuse a selection that lacks inputs, or variables that every result has."""
    missing = _REQUIRED - set(result)
    if missing:
        raise InputError(f"A report needs the whole result, and this lacks {min(missing)!r}.")
    if result.sizes["variable"] < len(json.loads(result.attrs["input_laws"])):
        raise InputError("A report needs the whole result, and this lacks some of its inputs.")


def _warn_of_stray_labels(labels: Labels, result: xr.Dataset) -> None:
    """Warn of labels for names that the result lacks, which would otherwise go unnoticed."""
    if not labels.texts:
        return
    laws = by_input(json.loads(result.attrs["input_laws"]))
    known = {*laws, *map(str, result.coords), result.attrs["response"], result.attrs.get("event")}
    for law in laws.values():
        if law:
            known.update(law.get("weights", ()))  # its levels
    for dim in ("variable", "group", "output"):
        if dim in result.coords:
            names = np.ravel(result[dim])
            known.update(map(str, names), map(output_text, names))
    strays = [name for name in labels.texts if name not in known]
    if strays:
        advice = suggestion(strays[0], laws)
        warn(f"labels names {quoted(strays)}, which the result lacks. {advice}")


def _find_posterior(result: xr.Dataset, given: Any) -> Posterior | None:
    """Return the posterior that was analysed: the given one, or any inside the result's store."""
    if given is not None:
        return Posterior(analysed_posterior(result, given))
    if "location" not in result.encoding:
        return None
    store = kept_posterior(result.encoding["location"])
    return Posterior(store) if store and is_analysed_in(result, store) else None


def _write(page: str, target: Path) -> None:
    """Write a file whole, or not at all."""
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_text(page, "utf-8")
        partial.replace(target)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise StoreError(f"Cannot write {target}: {reason(error)}. Choose another path.") from None
