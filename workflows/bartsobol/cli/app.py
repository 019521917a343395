"""The commands. Each imports what it needs and forwards to the library."""

import atexit
import gc
import inspect
import sys
import warnings
from typing import Annotated, Any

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
def demo(out: o.OptionalOut = None, page: o.DemoPage = "bartsobol-report.html") -> None:
    """Fit, analyse and report on climate runs that come with the package."""
    import tempfile
    from importlib.resources import as_file, files

    say("110 runs of the FaIR climate model. Which of its 11 inputs drive the warming in 2100?")
    say("The first run on a machine compiles the kernels, which takes about a minute.")
    runs = files("bartsobol") / "data" / "climate" / "runs.csv"
    with as_file(runs) as path, tempfile.TemporaryDirectory() as scratch:
        inspect.unwrap(analyze)([str(path)], out or scratch, response="warming_2100")
        report(out or scratch, page)


@app.command()
@o.with_groups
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
    ignore: o.Ignore = None,
    sampler: o.Sampler = o.Sampler(),
    inputs: o.Inputs = None,
    order: o.Order = None,
    top: o.Top = 100,
    sets: o.Sets = None,
    groups: o.Groups = None,
    where: o.Where = o.Where(),
    chunk_draws: o.ChunkDraws = None,
) -> None:
    """Compute every draw's indices and print their summary. A table of runs is fitted first."""
    from bartsobol.analysis.api import run_analysis
    from bartsobol.analysis.plan import Options
    from bartsobol.arguments import check_prob
    from bartsobol.cli.printing import print_summary
    from bartsobol.cli.sampling import names_runs, sampler_flags
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.fitting.api import prepare_fit
    from bartsobol.laws.resolve import parse_inputs
    from bartsobol.posteriors.origins import Origin
    from bartsobol.posteriors.reading import gather
    from bartsobol.results.summary import make_summary
    from bartsobol_storage.stores.location import locate

    check_prob(prob)
    options = Options(parse_inputs(inputs, encoding), order, sets, top, _lists(groups), chunk_draws)
    given = sampler_flags(sampler)
    origin: Origin
    if response is not None and data is None and names_runs(sources, encoding):
        origin = prepare_fit(sources[0], response, categorical, ignore, encoding, None, given)
    elif given or ignore:
        raise InputError("The options for fitting need one table of runs and its --response.")
    else:
        origin = gather(sources, data, response, categorical or (), _lists(levels), encoding)
    with scheduling(*where):
        result = run_analysis(origin, options, None if out is None else locate(out), overwrite)
        print_summary(result, make_summary(result, prob))


@app.command()
@o.with_groups
def fit(
    table: o.Table,
    response: Annotated[str, typer.Option(help="The response column.", metavar="COLUMN")],
    out: o.Out,
    overwrite: o.Overwrite = False,
    categorical: o.Categorical = None,
    encoding: o.Encoding = None,
    ignore: o.Ignore = None,
    sampler: o.Sampler = o.Sampler(),
    where: o.Where = o.Where(),
) -> None:
    """Fit BART to a table of runs, and write the posterior to a Zarr store."""
    from bartsobol.cli.sampling import sampler_flags
    from bartsobol.fitting.api import prepare_fit

    given = sampler_flags(sampler)
    fitting = prepare_fit(table, response, categorical, ignore, encoding, None, given)
    _store(fitting, out, overwrite, where)


@app.command()
@o.with_groups
def convert(
    sources: o.Sources,
    out: o.Out,
    overwrite: o.Overwrite = False,
    data: o.Data = None,
    response: o.Response = None,
    categorical: o.Categorical = None,
    levels: o.Levels = None,
    encoding: o.Encoding = None,
    where: o.Where = o.Where(),
) -> None:
    """Write a posterior to a Zarr store, which opens at once from then on."""
    from bartsobol.posteriors.reading import gather

    gathered = gather(sources, data, response, categorical or (), _lists(levels), encoding)
    _store(gathered, out, overwrite, where)


@app.command()
def info(store: o.Store, verify: o.Verify = False, json: o.Json = False) -> None:
    """Show what a store holds, its size, and whether it is finished and whole."""
    from bartsobol.cli.inspection import describe_store, print_description, require_whole
    from bartsobol_storage.stores.location import locate

    description = describe_store(locate(store), verify)
    print_description(description, json)
    require_whole(description, verify)


@app.command()
def summary(
    result: o.Result, prob: o.Prob = 0.95, csv: o.Csv = False, json: o.Json = False
) -> None:
    """Print the posterior mean, interval and rank of each index."""
    from bartsobol.cli.printing import print_csv, print_json, print_summary
    from bartsobol.results.opening import as_result
    from bartsobol.results.summary import make_summary

    if csv and json:
        raise InputError("Choose --csv or --json, not both.")
    dataset = as_result(result)
    show = print_csv if csv else print_json if json else print_summary
    show(dataset, make_summary(dataset, prob))


@app.command()
def report(
    result: o.Result, out: o.Page, posterior: o.Posterior = None, prob: o.Prob = 0.95
) -> None:
    """Write one HTML page that explains a result, to be read offline."""
    from bartsobol.reporting import api

    say(f"The report is in {api.report(result, out, posterior, prob=prob)}")


@app.command()
@o.with_groups
def study(
    out: o.Out,
    functions: o.Functions = None,
    inputs: o.InputCounts = None,
    rows: o.Rows = None,
    noise: o.Noise = None,
    priors: o.Priors = None,
    replicates: o.Replicates = 30,
    seed: o.Seed = None,
    settings: o.Settings = None,
    overwrite: o.Overwrite = False,
    where: o.Where = o.Where(),
) -> None:
    """Measure how well indices are recovered from noisy runs of known functions."""
    from bartsobol.cli.sampling import sampler_options
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.cli.studying import load_function, print_study
    from bartsobol.studies import api

    chosen = functions and list(map(load_function, functions))
    lists = {"functions": chosen, "inputs": inputs, "rows": rows, "noise": noise, "priors": priors}
    given = sampler_options(None, seed=seed, **lists)
    given["sampler"] = sampler_options(settings)
    with scheduling(*where):
        print_study(api.study(out, replicates=replicates, overwrite=overwrite, **given))


def _store(origin: Any, out: str, overwrite: bool, where: o.Where) -> None:
    from bartsobol.cli.inspection import describe_store, print_description
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.outputs import Output
    from bartsobol.posteriors.origins import store_at
    from bartsobol_storage.stores.location import locate
    from bartsobol_storage.stores.schema import POSTERIOR

    with scheduling(*where):
        store_at(origin, Output(locate(out), POSTERIOR, overwrite))
    print_description(describe_store(locate(out), verify=False), as_json=False)


def _lists(texts: list[str] | None) -> dict[str, list[str]]:
    lists: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, members = text.partition("=")
        if not (name and equals) or name in lists:
            raise InputError(f"{text!r} must look like NAME=A,B and have a name of its own.")
        lists[name] = members.split(",")
    return lists
