"""Fill in `page.html` with a result's words, tables and figures."""

import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from bartsobol.labels import Labels
from bartsobol.laws.blocks import by_input
from bartsobol.laws.describing import ABOUT_MEMBERS, copula_note, describe_law
from bartsobol.posteriors.posterior import Posterior
from bartsobol.reporting import wording
from bartsobol.reporting.figures import draw_figures, draw_outputs
from bartsobol.reporting.methods import methods
from bartsobol.results.opening import has_chains
from bartsobol.results.overall import mean_by_output, where_inputs_matter
from bartsobol.results.summary import ranked_rows
from bartsobol.trust.results import fitted_by, ranking_note, scale_note, weighting_note
from bartsobol_engine.messages import worded

_OF_INPUTS = ["first_order", "shapley", "total_order"]
_OF_MEMBERS = ["member_first_order", "member_shapley", "member_total_order"]
_OF_GROUPS = ["group_closed", "group_total"]
_MOST_ROWS = 50
_MOST_INTERACTIONS = 6


class _Row(NamedTuple):
    """A row of one of the page's tables, in words. What is not known is empty."""

    name: str
    cells: list[tuple[str, str]]  # the mean and the interval of each measure
    r_hat: str


def render_page(
    result: xr.Dataset,
    whole: xr.Dataset,
    table: pd.DataFrame,
    posterior: Posterior | None,
    labels: Labels,
    phrase: Callable[[str], str],
) -> str:
    """Return the report as HTML, with remedies as `phrase` words them.

    `whole` is the result itself, or its `overall` if it has outputs. `table` is its summary.
    """
    prob = table.attrs["prob"]
    # Only figures can draw mathematics.
    prose = labels.in_prose()
    figures = draw_figures(whole, table, posterior, prob, labels)
    about_outputs = None
    if "output" in result.dims:
        figures |= draw_outputs(result, posterior, prob, labels)
        about_outputs = {
            "lines": where_inputs_matter(result, table, prose),
            "note": weighting_note(mean_by_output(result["variance"])),
        }
    inputs = _rows(table, "total_order", _OF_INPUTS, _MOST_ROWS)
    laws = json.loads(whole.attrs["input_laws"])
    return _template().render(
        label=prose,
        phrase=phrase,
        attrs=whole.attrs,
        sizes=whole.sizes,
        chance=f"{100 * prob:g}%",
        figures=figures,
        # The head of the page
        title=wording.title(result, prose),
        fitted_by=fitted_by(whole),
        n_inputs=len(by_input(laws)),
        n_chains=len(set(whole["chain"].to_numpy())) if has_chains(whole) else 1,
        caveats=list(zip(table.attrs["codes"], table.attrs["warnings"], strict=True)),
        finding=wording.finding(result, whole, table, prose),
        several=about_outputs,
        scale_note=scale_note(whole.attrs, with_remedy=False),
        # Which inputs matter, and how
        inputs=inputs,
        blocks={name: describe_law(law, prose) for name, law in laws.items() if "members" in law},
        members=_rows(table, "member_shapley", _OF_MEMBERS, _MOST_ROWS),
        about_members=ABOUT_MEMBERS,
        copula_note=copula_note(whole.attrs),
        groups=_rows(table, "group_total", _OF_GROUPS, _MOST_ROWS),
        has_posterior=posterior is not None,
        posterior_argument=worded("{posterior=}"),
        ranking_note=ranking_note(whole),
        interactions=_interaction_rows(whole, table, prose),
        # What was assumed, and done
        laws=_describe_laws([row.name for row in inputs], laws, prose),
        assumed=set(json.loads(whole.attrs.get("assumed_laws", "[]"))),
        methods=methods(whole, prob, prose),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.from_string((files(__package__) / "page.html").read_text("utf-8"))


def _describe_laws(names: list[str], laws: dict[str, Any], labels: Labels) -> dict[str, str]:
    """Describe the laws of some inputs or blocks, by name."""
    described = {}
    for name in names:
        law = laws[name]
        described[name] = describe_law(law, labels)
        # Under a copula, each member has a law of its own too.
        for member, member_law in zip(law.get("members", ()), law.get("laws", ()), strict=False):
            described[member] = describe_law(member_law, labels)
    return described


def _interaction_rows(result: xr.Dataset, table: pd.DataFrame, labels: Labels) -> list[_Row]:
    """Return the largest interactions, named by their inputs' labels if any labels are given."""
    rows = _rows(table, "sobol", ["sobol"], _MOST_INTERACTIONS)
    if not labels.texts:
        return rows
    return [
        row._replace(name=" \xd7 ".join(map(labels, wording.inputs_of_set(result, row.name))))
        for row in rows
    ]


def _rows(table: pd.DataFrame, by: str, measures: list[str], most: int) -> list[_Row]:
    """Return a summary's top rows by one measure, with a cell for each of `measures`."""
    tables = ranked_rows(table, by, measures)
    if not tables:
        return []
    ranked, *by_measure = tables
    rows = []
    for rank, row in ranked[:most].iterrows():
        cells = [_cell(of_measure.iloc[rank]) for of_measure in by_measure]
        r_hat = "" if pd.isna(row["r_hat"]) else f"{row['r_hat']:.2f}"
        rows.append(_Row(row["name"], cells, r_hat))
    return rows


def _cell(row: pd.Series) -> tuple[str, str]:
    mean = "" if pd.isna(row["mean"]) else f"{row['mean']:.3f}"
    interval = "" if pd.isna(row["lower"]) else f"{row['lower']:.3f}\u2013{row['upper']:.3f}"
    return mean, interval
