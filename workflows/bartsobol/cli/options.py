"""Arguments and options, each defined once."""

from typing import Annotated, Any

import typer


def _option(*names: str, help: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


_READING, _FITTING = "Reading", "Fitting a table of runs"
_RESULT, _WHERE = "What to compute", "Where to run"

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE...",
        help="A sampler's file, a node table or a posterior store. Several are joined as chains.",
    ),
]
Table = Annotated[str, typer.Argument(metavar="TABLE", help="A table with a row for each run.")]
Result = Annotated[str, typer.Argument(metavar="RESULT", help="A result store.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A store that bartsobol wrote.")]

_OUT = _option("--out", "-o", help="The Zarr store to write: a folder or a URL.", metavar="STORE")
Out = Annotated[str, _OUT]
OptionalOut = Annotated[str | None, _OUT]
Overwrite = Annotated[bool, _option("--overwrite", help="Replace a different job's store.")]

Data = Annotated[
    str | None,
    _option(help="The training table, for what the file lacks.", metavar="TABLE", panel=_READING),
]
Response = Annotated[
    str | None, _option(help="The table's response column.", metavar="COLUMN", panel=_READING)
]
Categorical = Annotated[
    list[str] | None,
    _option(
        help="A column whose numbers are levels. Repeatable.", metavar="COLUMN", panel=_READING
    ),
]
Levels = Annotated[
    list[str] | None,
    _option(help="A factor's levels in R's order. Repeatable.", metavar="NAME=A,B", panel=_READING),
]
Encoding = Annotated[
    str | None, _option(help="The code page of text files.", metavar="NAME", panel=_READING)
]


def _fitting(help: str, metavar: str = "N") -> Any:
    return _option(help=help, metavar=metavar, panel=_FITTING)


Ignore = Annotated[list[str] | None, _fitting("A column that is no input. Repeatable.", "COLUMN")]
Sparse = Annotated[
    bool, _option("--sparse", help="Learn which of many inputs matter.", panel=_FITTING)
]
Seed = Annotated[int | None, _fitting("Fixes the draws. Default 1.")]
Draws = Annotated[int | None, _fitting("Draws kept from each chain. Default 500.")]
Chains = Annotated[int | None, _fitting("Default 4.")]
Burn = Annotated[int | None, _fitting("Iterations discarded first. Default 1000.")]
Thin = Annotated[int | None, _fitting("Iterations for each kept draw. Default 10.")]
Trees = Annotated[int | None, _fitting("Default 200.")]
Settings = Annotated[
    list[str] | None,
    _option(
        "--setting",
        help="Any other option of bartsobol.fit, such as k=3 or grid=quantile. Repeatable.",
        metavar="NAME=VALUE",
        panel=_FITTING,
    ),
]

Inputs = Annotated[
    str | None,
    _option(
        help="Input laws: a TOML file, a table, or 'empirical'.", metavar="LAWS", panel=_RESULT
    ),
]
Order = Annotated[
    int | None, _option(help="List every set of up to K inputs.", metavar="K", panel=_RESULT)
]
Top = Annotated[int, _option(help="List the N largest interactions.", metavar="N", panel=_RESULT)]
Sets = Annotated[
    list[str] | None,
    _option("--set", help="List this set too. Repeatable.", metavar="A:B", panel=_RESULT),
]
Groups = Annotated[
    list[str] | None,
    _option("--group", help="A group of inputs. Repeatable.", metavar="NAME=A,B", panel=_RESULT),
]

Scheduler = Annotated[
    str | None, _option(help="A Dask scheduler's address.", metavar="ADDRESS", panel=_WHERE)
]
SchedulerFile = Annotated[
    str | None, _option(help="A Dask scheduler's file.", metavar="FILE", panel=_WHERE)
]
Workers = Annotated[
    int | None,
    _option(
        help="Threads to use (default: every core). With a scheduler, workers to wait for.",
        metavar="N",
        panel=_WHERE,
    ),
]
ChunkDraws = Annotated[int | None, _option(help="Draws in each task.", metavar="N", panel=_WHERE)]

Prob = Annotated[float, _option(help="The probability of the intervals.", metavar="P")]
Csv = Annotated[bool, _option("--csv", help="Print every row, as CSV.")]
Json = Annotated[bool, _option("--json", help="Print JSON.")]
Verify = Annotated[
    bool, _option("--verify", help="Fail unless it is finished and every digest matches.")
]
Page = Annotated[str, _option("--out", "-o", help="The HTML file to write.", metavar="FILE")]
DemoPage = Annotated[str, _option("--report", help="The HTML file to write.", metavar="FILE")]
Posterior = Annotated[
    str | None,
    _option(
        help="The posterior store, for effect curves, unless the result holds it.", metavar="STORE"
    ),
]


def _scenario(name: str, help: str, metavar: str) -> Any:
    return _option(
        name, help=help, metavar=metavar, panel="Scenarios: repeat an option for several"
    )


Functions = Annotated[
    list[str] | None,
    _scenario("--function", "One of the paper's five, or your own as FILE.py:NAME.", "NAME"),
]
InputCounts = Annotated[list[int] | None, _scenario("--inputs", "Default 5, 10 and 15.", "N")]
Rows = Annotated[list[int] | None, _scenario("--rows", "For each input. Default 10 and 50.", "N")]
Noise = Annotated[list[float] | None, _scenario("--noise", "Default 0.1 and 0.25.", "SHARE")]
Priors = Annotated[
    list[str] | None, _scenario("--prior", "default or dirichlet. Default both.", "NAME")
]
Replicates = Annotated[int, _option(help="Data sets for each scenario.", metavar="N")]
