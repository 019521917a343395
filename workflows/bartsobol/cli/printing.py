"""The summary, for people and for programs."""

import json
import sys
from typing import NamedTuple

import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from bartsobol.cli.phrasing import as_command
from bartsobol.cli.terminal import plain, printable, warn_once
from bartsobol.laws.describing import ABOUT_MEMBERS, block_lines, laws_line
from bartsobol.results.opening import as_result
from bartsobol.results.overall import mean_by_output, overall, where_inputs_matter
from bartsobol.results.summary import make_summary, ranked_rows
from bartsobol.trust.results import (
    explained_share,
    fitted_by,
    ranking_note,
    scale_note,
    weighting_note,
)
from bartsobol_storage.inputs.coordinates import output_text

_MOST_INPUTS = 30
_MOST_INTERACTIONS = 5
# Up to so many outputs get a table each.
_FEW_OUTPUTS = 4
_FEW_ORDERS = 3
_MATTERS = 0.01
_WIDTH_WHEN_PIPED = 200
# The characters that a rank, a name and a mean with its interval need, with their margins.
_RANK_WIDTH = 6
_MOST_NAME_WIDTH = 40
_CELL_WIDTH = 22


class _Ranking(NamedTuple):
    """A table in the printed summary."""

    noun: str  # what each row is
    columns: dict[str, str]  # the measure under each heading
    by: str  # the measure that orders the rows
    most: int = _MOST_INPUTS
    # What the line on the rows left out calls that measure, if there is such a line.
    called: str = "total"


_INPUTS = _Ranking(
    "input",
    {"first order": "first_order", "total": "total_order", "Shapley": "shapley"},
    by="total_order",
)
_MEMBERS = _Ranking(
    "member",
    {heading: f"member_{measure}" for heading, measure in _INPUTS.columns.items()},
    by="member_shapley",
    called="share",
)
_GROUPS = _Ranking("group", {"closed": "group_closed", "total": "group_total"}, by="group_total")
_INTERACTIONS = _Ranking(
    "interaction", {"share": "sobol"}, by="sobol", most=_MOST_INTERACTIONS, called=""
)


def new_console() -> Console:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_WHEN_PIPED
    return console


def new_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def print_summary(result: xr.Dataset, prob: float) -> pd.DataFrame:
    """Print the summary, of several outputs as a whole, and return it."""
    has_outputs = "output" in result.dims
    whole = overall(result) if has_outputs else result
    console = new_console()
    summary = make_summary(whole, prob)
    for line in _opening(whole, summary):
        console.print(plain(line), soft_wrap=True)
    if has_outputs:
        count = result.sizes["output"]
        console.print(f"Over {count:,} output{'s' if count > 1 else ''}, weighted by variance")
    _print_ranked(console, summary, _INPUTS)
    if has_outputs:
        _print_outputs(console, result, summary)
    if "member_shapley" in whole:
        _print_ranked(console, summary, _MEMBERS)
        console.print(ABOUT_MEMBERS, soft_wrap=True)
    _print_ranked(console, summary, _GROUPS)
    _print_ranked(console, summary, _INTERACTIONS)
    _print_orders(console, summary)
    for line in _closing(whole, summary):
        console.print(line, soft_wrap=True)
    return summary


def print_rows(result: xr.Dataset, summary: pd.DataFrame) -> None:
    """Print every row of a summary, for people."""
    table = new_table()
    headings = [*summary.index.names, "rank"]
    for heading in (*headings, f"mean {_interval(summary)}"):
        table.add_column(heading, overflow="fold")
    for _, row in summary.reset_index().iterrows():
        labels = [plain(_label(row, heading)) for heading in headings]
        table.add_row(*labels, _cell(row, with_interval=True))
    new_console().print(table)
    _warn_of_scale(result)


def print_csv(result: xr.Dataset, summary: pd.DataFrame) -> None:
    rows = summary.reset_index()
    text_columns = rows.select_dtypes(exclude=["number", "datetime"])
    for column in {"name", "output"}.intersection(text_columns):
        rows[column] = rows[column].map(_inert)
    sys.stdout.write(rows.to_csv(index=False, lineterminator="\n"))
    _warn_of_scale(result)


def print_json(result: xr.Dataset, summary: pd.DataFrame) -> None:
    rows = summary.reset_index().astype(object)
    document = {key: result.attrs[key] for key in ("source", "sampler", "response")}
    document["fitted_by"] = fitted_by(result)
    document |= summary.attrs
    document["warnings"] = list(map(as_command, summary.attrs["warnings"]))
    document["indices"] = rows.where(rows.notna(), None).to_dict("records")
    print(json.dumps(document, indent=1, default=str))


def _opening(result: xr.Dataset, summary: pd.DataFrame) -> list[str]:
    """Return the lines above the tables: what is shared out, over which draws and which laws."""
    subject = result.attrs["response"] or "the response"
    origin = result.attrs["source"]
    fitter = fitted_by(result)
    if fitter != "node table":
        origin += f", fitted by {fitter}"
    lines = [f"Shares of the variance of {subject} ({origin})"]

    n_draws = summary.attrs["draws"]
    n_constant = summary.attrs["constant_draws"]
    if n_draws - n_constant > 1:
        lines.append(f"Posterior mean {_interval(summary)} over {n_draws:,} draws")
    elif n_draws > n_constant:
        lines.append("A single draw: the values are exact for it, and have no interval")
    if n_constant:
        lines.append(f"{n_constant:,} of {n_draws:,} draws are constant and are left out")

    lines.append(laws_line(result.attrs))
    lines += block_lines(result.attrs)
    lines.append(as_command(scale_note(result.attrs)))
    return [line for line in lines if line]


def _closing(result: xr.Dataset, summary: pd.DataFrame) -> list[str]:
    """Return the lines below the tables: how good the ranking, the fit and the chains are."""
    lines = []
    note = ranking_note(result)
    if note:
        lines.append(note)
    share = explained_share(result)
    if share is not None:
        lines.append(f"The fit explains about {share:.0%} of the response, by cross-validation")
    totals = summary.xs("total_order").dropna(subset="r_hat")
    totals = totals[totals["mean"] >= _MATTERS]
    if len(totals):
        lines.append(
            f"Total indices above {_MATTERS}: R-hat at most {totals['r_hat'].max():.2f}, "
            f"effective sample size at least {totals['ess'].min():,.0f}"
        )
    return lines


def _print_outputs(console: Console, result: xr.Dataset, summary: pd.DataFrame) -> None:
    """Print a table for each of a few outputs, or say where among many each input matters."""
    if result.sizes["output"] > _FEW_OUTPUTS:
        console.print("")
        for line in where_inputs_matter(result, summary):
            console.print(plain(line), soft_wrap=True)
    else:
        for output in range(result.sizes["output"]):
            _print_output(console, as_result(result.isel(output=output)), summary.attrs["prob"])
    note = weighting_note(mean_by_output(result["variance"]))
    if note:
        console.print(f"\n{note}", soft_wrap=True)


def _print_output(console: Console, result: xr.Dataset, prob: float) -> None:
    share = explained_share(result)
    quality = "has no indices" if share is None else f"about {share:.0%} explained"
    console.print("", plain(f"{result.attrs['response']}: {quality}"), sep="\n")
    if share is not None:
        measures = list(_INPUTS.columns.values())
        _print_ranked(console, make_summary(result[measures], prob), _INPUTS)


def _print_orders(console: Console, summary: pd.DataFrame) -> None:
    shares = summary.xs("by_order")["mean"].dropna()
    if shares.empty:
        return
    orders = [f"{share:.1%} order {order}" for order, share in shares[:_FEW_ORDERS].items()]
    if len(shares) > _FEW_ORDERS:
        orders.append(f"{shares[_FEW_ORDERS:].sum():.1%} higher")
    console.print(f"\nVariance by order: {', '.join(orders)}")


def _print_ranked(console: Console, summary: pd.DataFrame, ranking: _Ranking) -> None:
    """Print the first rows of a ranking, or nothing if the summary has none."""
    frames = ranked_rows(summary, ranking.by, ranking.columns.values())
    if not frames:
        return
    ranked, *columns = frames
    shown = ranked[: ranking.most]
    table = new_table()
    table.add_column("rank", justify="right")
    table.add_column(ranking.noun, overflow="fold", min_width=len(ranking.noun))
    for heading in ranking.columns:
        table.add_column(heading)

    # In a narrow terminal the last column gives up its interval, so that names stay whole.
    name_width = min(max(map(len, shown["name"])), _MOST_NAME_WIDTH)
    has_room = _RANK_WIDTH + name_width + _CELL_WIDTH * len(columns) <= console.width
    for place, row in shown.iterrows():
        rank = "" if pd.isna(row["rank"]) else str(row["rank"])
        cells = [_cell(column.iloc[place], with_interval=True) for column in columns[:-1]]
        cells.append(_cell(columns[-1].iloc[place], with_interval=has_room))
        table.add_row(rank, plain(row["name"]), *cells)
    console.print("", table)

    rest = ranked[ranking.most :]
    if len(rest) and ranking.called:
        largest = rest["mean"].max()
        console.print(
            f"and {len(rest):,} more, each with a {ranking.called} of at most {largest:.4f}"
        )


def _warn_of_scale(result: xr.Dataset) -> None:
    note = scale_note(result.attrs)
    if note:
        warn_once(note)


def _interval(summary: pd.DataFrame) -> str:
    return f"[{100 * summary.attrs['prob']:g}% interval]"


def _label(row: pd.Series, heading: str) -> str:
    return output_text(row[heading]) if heading == "output" else str(row[heading])


def _cell(row: pd.Series, with_interval: bool) -> str:
    if pd.isna(row["mean"]):
        return "-"
    if pd.isna(row["lower"]) or not with_interval:
        return f"{row['mean']:.3f}"
    return f"{row['mean']:.3f} [{row['lower']:.3f}, {row['upper']:.3f}]"


def _inert(name: str) -> str:
    """Return a name that a spreadsheet will not run as a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
