"""The summary, for people and for programs."""

import json
import sys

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

_INPUTS = {"first order": "first_order", "total": "total_order", "Shapley": "shapley"}
_MOST_INPUTS, _FEW_OUTPUTS = 30, 4
_MOST_INTERACTIONS = 5
_MATTERS = 0.01
_WIDTH_WHEN_PIPED = 200


def new_console() -> Console:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_WHEN_PIPED
    return console


def new_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def print_summary(result: xr.Dataset, prob: float) -> pd.DataFrame:
    """Print the summary, of several outputs as a whole, and return it."""
    whole = overall(result) if "output" in result.dims else result
    console, table = new_console(), make_summary(whole, prob)
    for line in _opening(whole, table):
        console.print(plain(line), soft_wrap=True)
    if whole is not result:
        count = result.sizes["output"]
        console.print(f"Over {count:,} output{'s' * (count > 1)}, weighted by variance")
    _print_ranked(console, table, "input", _INPUTS, "total_order", _MOST_INPUTS)
    if whole is not result:
        _print_outputs(console, result, table)
    if "member_shapley" in whole:
        members = {heading: f"member_{name}" for heading, name in _INPUTS.items()}
        _print_ranked(console, table, "member", members, "member_shapley", _MOST_INPUTS)
        console.print(ABOUT_MEMBERS, soft_wrap=True)
    groups = {"closed": "group_closed", "total": "group_total"}
    _print_ranked(console, table, "group", groups, "group_total", _MOST_INPUTS)
    _print_ranked(console, table, "interaction", {"share": "sobol"}, "sobol", _MOST_INTERACTIONS)
    shares = table.xs("by_order")["mean"].dropna()
    if len(shares):
        listed = [f"{share:.1%} order {order}" for order, share in shares[:3].items()]
        higher = [f"{shares[3:].sum():.1%} higher"] if len(shares) > 3 else []
        console.print(f"\nVariance by order: {', '.join(listed + higher)}")
    for line in _closing(whole, table):
        console.print(line, soft_wrap=True)
    return table


def _print_outputs(console: Console, result: xr.Dataset, table: pd.DataFrame) -> None:
    if result.sizes["output"] > _FEW_OUTPUTS:
        console.print("")
        for line in where_inputs_matter(result, table):
            console.print(plain(line), soft_wrap=True)
    else:
        for at in range(result.sizes["output"]):
            one = as_result(result.isel(output=at))
            share = explained_share(one)
            fitted = "has no indices" if share is None else f"about {share:.0%} explained"
            console.print("", plain(f"{one.attrs['response']}: {fitted}"), sep="\n")
            if share is not None:
                own = make_summary(one[[*_INPUTS.values()]], table.attrs["prob"])
                _print_ranked(console, own, "input", _INPUTS, "total_order", _MOST_INPUTS)
    if note := weighting_note(mean_by_output(result["variance"])):
        console.print(f"\n{note}", soft_wrap=True)


def print_rows(result: xr.Dataset, table: pd.DataFrame) -> None:
    rows, grid = table.reset_index(), new_table()
    headings = [*table.index.names, "rank"]
    for heading in (*headings, f"mean [{100 * table.attrs['prob']:g}% interval]"):
        grid.add_column(heading, overflow="fold")
    for _, row in rows.iterrows():
        grid.add_row(*(plain(_heading_cell(row, each)) for each in headings), _cell(row, True))
    new_console().print(grid)
    if note := scale_note(result.attrs):
        warn_once(note)


def _heading_cell(row: pd.Series, heading: str) -> str:
    return output_text(row[heading]) if heading == "output" else str(row[heading])


def print_csv(result: xr.Dataset, table: pd.DataFrame) -> None:
    rows = table.reset_index()
    for labels in {"name", "output"} & set(rows.select_dtypes(exclude=["number", "datetime"])):
        rows[labels] = rows[labels].map(_inert)
    sys.stdout.write(rows.to_csv(index=False, lineterminator="\n"))
    if note := scale_note(result.attrs):
        warn_once(note)


def print_json(result: xr.Dataset, table: pd.DataFrame) -> None:
    rows = table.reset_index().astype(object)
    records = rows.where(rows.notna(), None).to_dict("records")
    about = {key: result.attrs[key] for key in ("source", "sampler", "response")}
    about["fitted_by"] = fitted_by(result)
    about |= table.attrs | {"warnings": list(map(as_command, table.attrs["warnings"]))}
    print(json.dumps(about | {"indices": records}, indent=1, default=str))


def _inert(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _opening(result: xr.Dataset, table: pd.DataFrame) -> list[str]:
    draws, constant = table.attrs["draws"], table.attrs["constant_draws"]
    subject = result.attrs["response"] or "the response"
    origin = f"{result.attrs['source']}, fitted by {fitted_by(result)}"
    origin = origin.replace(", fitted by node table", "")
    lines = [f"Shares of the variance of {subject} ({origin})"]
    if draws - constant > 1:
        lines.append(
            f"Posterior mean [{100 * table.attrs['prob']:g}% interval] over {draws:,} draws"
        )
    elif draws > constant:
        lines.append("A single draw: the values are exact for it, and have no interval")
    if constant:
        lines.append(f"{constant:,} of {draws:,} draws are constant and are left out")
    lines += [
        laws_line(result.attrs),
        *block_lines(result.attrs),
        as_command(scale_note(result.attrs)),
    ]
    return list(filter(None, lines))


def _closing(result: xr.Dataset, table: pd.DataFrame) -> list[str]:
    lines = list(filter(None, [ranking_note(result)]))
    if (share := explained_share(result)) is not None:
        lines.append(f"The fit explains about {share:.0%} of the response, by cross-validation")
    totals = table.xs("total_order").dropna(subset="r_hat")
    totals = totals[totals["mean"] >= _MATTERS]
    if len(totals):
        lines.append(
            f"Total indices above {_MATTERS}: R-hat at most {totals['r_hat'].max():.2f}, "
            f"effective sample size at least {totals['ess'].min():,.0f}"
        )
    return lines


def _print_ranked(
    console: Console, summary: pd.DataFrame, what: str, columns: dict[str, str], by: str, most: int
) -> None:
    if not (found := ranked_rows(summary, by, columns.values())):
        return
    ranked, *parts = found
    table = new_table()
    table.add_column("rank", justify="right")
    table.add_column(what, overflow="fold", min_width=len(what))
    for heading in columns:
        table.add_column(heading)
    # In a narrow terminal the last column gives up its interval, so that names stay whole.
    width = min(max(len(name) for name in ranked["name"][:most]), 40)
    is_tight = 6 + width + 22 * len(parts) > console.width
    for at, row in ranked[:most].iterrows():
        cells = [_cell(part.iloc[at], not (is_tight and part is parts[-1])) for part in parts]
        table.add_row("" if pd.isna(row["rank"]) else str(row["rank"]), plain(row["name"]), *cells)
    console.print("", table)
    if len(ranked) > most and what != "interaction":
        rest = ranked[most:]
        console.print(
            f"and {len(rest):,} more, each with a {'share' if what == 'member' else 'total'} of at "
            f"most {rest['mean'].max():.4f}"
        )


def _cell(row: pd.Series, with_interval: bool) -> str:
    if pd.isna(row["mean"]):
        return "-"
    if pd.isna(row["lower"]) or not with_interval:
        return f"{row['mean']:.3f}"
    return f"{row['mean']:.3f} [{row['lower']:.3f}, {row['upper']:.3f}]"
