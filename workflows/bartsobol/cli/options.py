"""Arguments and options, each defined once."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

Texts = list[str] | None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a parameter that is a named tuple of options stand for all of them."""
    groups = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if hasattr(parameter.annotation, "_fields"):
            groups[name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)
    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]

    @functools.wraps(command)
    def regrouped(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group._make([given.pop(field) for field in group._fields])
        command(**given)

    # Typer makes the options from these two.
    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return regrouped


class _WithoutTypes:
    """Newer versions of Typer show a Python type, such as <bool>, after switches and arguments."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", True):
                parameter.display_type_rich = lambda ctx: None
        return parameters


class Command(_WithoutTypes, TyperCommand):
    """A command whose help is free of types."""


class Group(_WithoutTypes, TyperGroup):
    """Likewise, the program itself."""


def _option(*names: str, help: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


# The panels of the help.
_READING = "Reading"
_FITTING = "Fitting a table of runs"
_RESULT = "What to compute"
_WHERE = "Where to run"

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE...",
        help="A sampler's file, a node table or a posterior store. Several are joined as chains.",
    ),
]
Table = Annotated[
    str, typer.Argument(metavar="TABLE", help="A table with a row for each run, or an ensemble.")
]
Result = Annotated[str, typer.Argument(metavar="RESULT", help="A result store.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A store that bartsobol wrote.")]

_OUT = _option("--out", "-o", help="The Zarr store to write: a folder or a URL.", metavar="STORE")
Out = Annotated[str, _OUT]
OptionalOut = Annotated[str | None, _OUT]
Overwrite = Annotated[bool, _option("--overwrite", help="Replace a different job's store.")]

_reading = functools.partial(_option, panel=_READING)
_fitting = functools.partial(_option, panel=_FITTING, metavar="N")
_where = functools.partial(_option, panel=_WHERE)

Data = Annotated[
    str | None, _reading(help="The training table, for what the file lacks.", metavar="TABLE")
]
_RESPONSE = _reading(
    help="The response: a column, a file, or FILE:NAME. For several, repeat it or give a pattern.",
    metavar="COLUMN",
)
Response = Annotated[Texts, _RESPONSE]
NeededResponse = Annotated[list[str], _RESPONSE]
Categorical = Annotated[
    Texts, _reading(help="A column whose numbers are levels. Repeatable.", metavar="COLUMN")
]
Levels = Annotated[
    Texts, _reading(help="A factor's levels in R's order. Repeatable.", metavar="NAME=A,B")
]
Encoding = Annotated[str | None, _reading(help="The code page of text files.", metavar="NAME")]
_OPTION = "An option of fsspec for URLs, such as anon=true, or a JSON object of them. Repeatable."
Storage = Annotated[Texts, _reading("--storage-option", help=_OPTION, metavar="NAME=VALUE")]
Strict = Annotated[bool, _option("--strict", help="Exit with status 3 if there is any warning.")]
_USE = "The inputs: a column, or a pattern such as 'params_*'. Repeatable."
_IGNORE = "A column or a pattern that is no input. Repeatable."
_MISSING = "A value that marks a failed run, such as -999, or COLUMN=VALUE. Repeatable."
_KEY = "The column on which to join the table with a file of responses. By default, it is found."
_LINK = "For a binary response: probit, the default, or identity for shares of the probability."


class Columns(NamedTuple):
    """What a table of runs holds."""

    use: Annotated[Texts, _fitting(help=_USE, metavar="COLUMN")] = None
    ignore: Annotated[Texts, _fitting(help=_IGNORE, metavar="COLUMN")] = None
    missing: Annotated[Texts, _fitting(help=_MISSING, metavar="VALUE")] = None
    link: Annotated[str | None, _fitting(help=_LINK, metavar="NAME")] = None
    key: Annotated[Texts, _fitting(help=_KEY, metavar="COLUMN")] = None


Seed = Annotated[int | None, _fitting(help="Fixes the draws. Default 1.")]
_MODEL = "soft, classic or auto. The default, auto, is soft unless a classic option is given."
_SETTING = "Any other option of bartsobol.fit, such as k=3 or grid=quantile. Repeatable."
Settings = Annotated[Texts, _fitting("--setting", help=_SETTING, metavar="NAME=VALUE")]


class Sampler(NamedTuple):
    """The options of a fit."""

    model: Annotated[str | None, _fitting(help=_MODEL, metavar="NAME")] = None
    sparse: Annotated[
        bool,
        _fitting("--sparse", help="Learn which inputs matter. Soft trees always do.", metavar=None),
    ] = False
    seed: Seed = None
    draws: Annotated[int | None, _fitting(help="Draws kept from each chain. Default 500.")] = None
    chains: Annotated[int | None, _fitting(help="Default 4.")] = None
    burn: Annotated[int | None, _fitting(help="Iterations discarded first. Default 1000.")] = None
    thin: Annotated[
        int | None, _fitting(help="Iterations for each kept draw: 2, or 10 if classic.")
    ] = None
    trees: Annotated[int | None, _fitting(help="Selects the classic model, which has 200.")] = None
    settings: Settings = None


_WORKERS = "Threads to use (default: every core). With a scheduler, workers to wait for."


class Where(NamedTuple):
    """Where a command runs."""

    scheduler: Annotated[
        str | None, _where(help="A Dask scheduler's address.", metavar="ADDRESS")
    ] = None
    scheduler_file: Annotated[
        str | None, _where(help="A Dask scheduler's file.", metavar="FILE")
    ] = None
    workers: Annotated[int | None, _where(help=_WORKERS, metavar="N")] = None


Inputs = Annotated[
    str | None,
    _option(
        help="Input laws: TOML (also for correlations), a table, SALib's file, or 'empirical'.",
        metavar="LAWS",
        panel=_RESULT,
    ),
]
Order = Annotated[
    int | None, _option(help="List every set of up to K inputs.", metavar="K", panel=_RESULT)
]
Top = Annotated[int, _option(help="List the N largest interactions.", metavar="N", panel=_RESULT)]
Sets = Annotated[
    Texts, _option("--set", help="List this set too. Repeatable.", metavar="A:B", panel=_RESULT)
]
Groups = Annotated[
    Texts,
    _option("--group", help="A group of inputs. Repeatable.", metavar="NAME=A,B", panel=_RESULT),
]
_TOGETHER = (
    "Dependent inputs, as one block: NAME=A,B as in the runs, NAME=TABLE, or auto. Repeatable."
)
Together = Annotated[Texts, _option(help=_TOGETHER, metavar="NAME=A,B", panel=_RESULT)]

MaxDraws = Annotated[
    int | None, _option(help="Analyse at most N draws, evenly spaced.", metavar="N", panel=_RESULT)
]
ChunkDraws = Annotated[int | None, _option(help="Draws in each task.", metavar="N", panel=_WHERE)]

Prob = Annotated[float, _option(help="The probability of the intervals.", metavar="P")]
Csv = Annotated[bool, _option("--csv", help="Print every row, as CSV.")]
Json = Annotated[bool, _option("--json", help="Print JSON.")]
Verify = Annotated[
    bool, _option("--verify", help="Fail unless it is finished and every digest matches.")
]
_LABEL = "A readable name: NAME=TEXT, NAME=TEXT|UNIT, or a TOML file of them. Repeatable."
Labels = Annotated[Texts, _option("--labels", "--label", help=_LABEL, metavar="NAME=TEXT")]
Measure = Annotated[
    Texts, _option(help="Print only this measure, such as total_order. Repeatable.", metavar="NAME")
]
Few = Annotated[int | None, _option(help="Print only each measure's N largest.", metavar="N")]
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
    Texts, _scenario("--function", "One of the paper's five, or your own as FILE.py:NAME.", "NAME")
]
InputCounts = Annotated[list[int] | None, _scenario("--inputs", "Default 5, 10 and 15.", "N")]
Rows = Annotated[list[int] | None, _scenario("--rows", "For each input. Default 10 and 50.", "N")]
Noise = Annotated[list[float] | None, _scenario("--noise", "Default 0.1 and 0.25.", "SHARE")]
Priors = Annotated[
    Texts, _scenario("--prior", "default, dirichlet or soft. Default: the first two.", "NAME")
]
Replicates = Annotated[int, _option(help="Data sets for each scenario.", metavar="N")]
