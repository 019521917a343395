"""The commands. Each imports what it needs and forwards to the library."""

import atexit
import gc
import sys
import warnings
from typing import Annotated

import typer

from bartsobol.cli import options as o
from bartsobol.cli.terminal import say, show_warning
from bartsobol_engine import __version__
from bartsobol_engine.errors import InputError, UserFacingError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def main() -> None:
    """Run the command line, showing bad input as a short message."""
    # Importing makes many objects and no garbage: searching them is a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.showwarning = show_warning
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="bartsobol")
    except (UserFacingError, OSError) as error:
        say(f"Error: {error}", "red")
        sys.exit(1)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bartsobol {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Which inputs drive your model, and how sure you can be: exact Sobol' indices for BART."""


@app.command()
def demo(out: o.OptionalOut = None) -> None:
    """Run the whole job on data that comes with the package."""
    from importlib.resources import as_file, files

    say("A BART posterior of Friedman's function, fitted by OpenBT. Only x1 to x5 enter it.")
    with as_file(files("bartsobol") / "data" / "friedman.obt") as path:
        analyze([str(path)], out)


@app.command()
def analyze(
    sources: o.Sources,
    out: o.OptionalOut = None,
    overwrite: o.Overwrite = False,
    prob: o.Prob = 0.95,
    data: o.Data = None,
    response: o.Response = None,
    categorical: o.Categorical = None,
    levels: o.Levels = None,
    encoding: o.Encoding = None,
    inputs: o.Inputs = None,
    order: o.Order = None,
    top: o.Top = 100,
    sets: o.Sets = None,
    groups: o.Groups = None,
    scheduler: o.Scheduler = None,
    scheduler_file: o.SchedulerFile = None,
    workers: o.Workers = None,
    chunk_draws: o.ChunkDraws = None,
) -> None:
    """Compute the indices of every draw, and print their summary."""
    from bartsobol.analysis.api import run_analysis
    from bartsobol.analysis.plan import Options
    from bartsobol.cli.printing import print_summary
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.laws.resolve import parse_inputs
    from bartsobol.reading import gather
    from bartsobol.summary import check_prob, make_summary
    from bartsobol_storage.stores.location import locate

    check_prob(prob)
    wishes = parse_inputs(inputs, encoding)
    options = Options(wishes, order, sets, top, _lists(groups), chunk_draws)
    gathered = gather(sources, data, response, categorical or (), _lists(levels), encoding)
    with scheduling(scheduler, scheduler_file, workers):
        result = run_analysis(gathered, options, None if out is None else locate(out), overwrite)
        print_summary(result, make_summary(result, prob))
    if out is not None:
        say(f"Every draw's indices are in {locate(out).name}")


@app.command()
def convert(
    sources: o.Sources,
    out: o.Out,
    overwrite: o.Overwrite = False,
    data: o.Data = None,
    response: o.Response = None,
    categorical: o.Categorical = None,
    levels: o.Levels = None,
    encoding: o.Encoding = None,
    scheduler: o.Scheduler = None,
    scheduler_file: o.SchedulerFile = None,
    workers: o.Workers = None,
) -> None:
    """Write a posterior to a Zarr store, which opens at once from then on."""
    from bartsobol import conversion
    from bartsobol.cli.inspection import describe_store, print_description
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.reading import gather
    from bartsobol_storage.stores.location import locate

    gathered = gather(sources, data, response, categorical or (), _lists(levels), encoding)
    with scheduling(scheduler, scheduler_file, workers):
        conversion.convert(gathered, locate(out), overwrite)
    print_description(describe_store(locate(out), verify=False), as_json=False)


@app.command()
def info(store: o.Store, verify: o.Verify = False, json: o.Json = False) -> None:
    """Show what a store holds, its size, and whether it is finished and whole."""
    from bartsobol.cli.inspection import describe_store, print_description, require_whole
    from bartsobol_storage.stores.location import locate

    description = describe_store(locate(store), verify)
    print_description(description, json)
    require_whole(description)


@app.command()
def summary(
    result: o.Result, prob: o.Prob = 0.95, csv: o.Csv = False, json: o.Json = False
) -> None:
    """Print the posterior mean, interval and rank of each index."""
    from bartsobol.cli.printing import print_csv, print_json, print_summary
    from bartsobol.results import open_result
    from bartsobol.summary import make_summary

    if csv and json:
        raise InputError("Choose --csv or --json, not both.")
    dataset = open_result(result)
    show = print_csv if csv else print_json if json else print_summary
    show(dataset, make_summary(dataset, prob))


def _lists(texts: list[str] | None) -> dict[str, list[str]]:
    lists: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, members = text.partition("=")
        if not (name and equals) or name in lists:
            raise InputError(f"{text!r} must look like NAME=A,B and have a name of its own.")
        lists[name] = members.split(",")
    return lists
