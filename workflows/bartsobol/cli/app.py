"""The commands. Each imports what it needs and forwards to the library."""

import atexit
import gc
import inspect
import sys
import warnings
from typing import Annotated, Any

import typer

from bartsobol.cli import options as o
from bartsobol.cli import values
from bartsobol.cli.interruption import telling_what_is_kept
from bartsobol.cli.phrasing import as_command
from bartsobol.cli.terminal import say, show_warning, warn_once
from bartsobol_engine import __version__
from bartsobol_engine.errors import InputError, UserFacingError

app = typer.Typer(
    cls=o.Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
command = app.command(cls=o.Command)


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
        say(f"Error: {as_command(str(error))}", "red")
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


@command
def demo(out: o.OptionalOut = None, page: o.DemoPage = "bartsobol-report.html") -> None:
    """Fit, analyse and report on climate runs that come with the package."""
    import tempfile
    from importlib.resources import as_file, files

    say("110 runs of the FaIR climate model. Which of its 11 inputs drive the warming in 2100?")
    say("The first run on a machine compiles the kernels, which takes about 25 seconds.")
    runs = files("bartsobol") / "data" / "climate" / "runs.csv"
    with as_file(runs) as path, tempfile.TemporaryDirectory() as scratch:
        # Unwrapped, the command takes its groups of options whole, and they have defaults.
        inspect.unwrap(analyze)([str(path)], out or scratch, response=["warming_2100"])
        report(out or scratch, page)


@command
@o.with_groups
def analyze(
    sources: o.Sources,
    out: o.OptionalOut = None,
    overwrite: o.Overwrite = False,
    strict: o.Strict = False,
    prob: o.Prob = 0.95,
    data: o.Data = None,
    response: o.Response = None,
    categorical: o.Categorical = None,
    levels: o.Levels = None,
    encoding: o.Encoding = None,
    storage: o.Storage = None,
    columns: o.Columns = o.Columns(),
    sampler: o.Sampler = o.Sampler(),
    inputs: o.Inputs = None,
    together: o.Together = None,
    order: o.Order = None,
    top: o.Top = 100,
    sets: o.Sets = None,
    groups: o.Groups = None,
    where: o.Where = o.Where(),
    chunk_draws: o.ChunkDraws = None,
    max_draws: o.MaxDraws = None,
) -> None:
    """Compute every draw's indices and print their summary. A table of runs is fitted first."""
    from bartsobol.analysis.api import run_analysis
    from bartsobol.analysis.request import Options
    from bartsobol.arguments import check_prob
    from bartsobol.cli.printing import print_summary
    from bartsobol.cli.sampling import names_runs, sampler_flags
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.fitting.api import prepare_fit
    from bartsobol.laws.resolve import parse_inputs
    from bartsobol.placing.decisions import named_output
    from bartsobol.posteriors.origins import Origin
    from bartsobol.posteriors.reading import gather
    from bartsobol_storage.stores.schema import RESULT

    check_prob(prob)
    access = values.storage_options(storage)
    fit_options = sampler_flags(sampler)
    laws = parse_inputs(inputs, encoding, access, together=values.blocks(together))
    options = Options(laws, order, sets, top, values.named_lists(groups), chunk_draws, max_draws)
    origin: Origin
    with telling_what_is_kept(out, access):
        if response and data is None and names_runs(sources, encoding, access):
            reading = _reading(categorical, columns, encoding, access)
            origin = prepare_fit(sources[0], values.responses(response), reading, fit_options)
        elif fit_options or any(columns):
            raise InputError("The options for fitting need one table of runs and its --response.")
        else:
            column = values.one_response(response)
            orders = values.named_lists(levels)
            origin = gather(sources, data, column, categorical or (), orders, encoding, access)
        output = None if out is None else named_output(out, access, RESULT, overwrite)
        with scheduling(*where):
            result = run_analysis(origin, options, output)
            table = print_summary(result, prob)
    _finish(strict, table.attrs["warnings"])


@command
@o.with_groups
def fit(
    table: o.Table,
    response: o.NeededResponse,
    out: o.Out,
    overwrite: o.Overwrite = False,
    strict: o.Strict = False,
    categorical: o.Categorical = None,
    encoding: o.Encoding = None,
    storage: o.Storage = None,
    columns: o.Columns = o.Columns(),
    sampler: o.Sampler = o.Sampler(),
    where: o.Where = o.Where(),
) -> None:
    """Fit BART to a table of runs, and write the posterior to a Zarr store."""
    from bartsobol.cli.sampling import sampler_flags
    from bartsobol.fitting.api import prepare_fit

    access = values.storage_options(storage)
    reading = _reading(categorical, columns, encoding, access)
    with telling_what_is_kept(out, access):
        fitting = prepare_fit(table, values.responses(response), reading, sampler_flags(sampler))
        caveats = _store(fitting, out, access, overwrite, where)
        _finish(strict, caveats)


@command
@o.with_groups
def convert(
    sources: o.Sources,
    out: o.Out,
    overwrite: o.Overwrite = False,
    strict: o.Strict = False,
    data: o.Data = None,
    response: o.Response = None,
    categorical: o.Categorical = None,
    levels: o.Levels = None,
    encoding: o.Encoding = None,
    storage: o.Storage = None,
    where: o.Where = o.Where(),
) -> None:
    """Write a posterior to a Zarr store, which opens at once from then on."""
    from bartsobol.posteriors.reading import gather

    access = values.storage_options(storage)
    column = values.one_response(response)
    orders = values.named_lists(levels)
    with telling_what_is_kept(out, access):
        gathered = gather(sources, data, column, categorical or (), orders, encoding, access)
        caveats = _store(gathered, out, access, overwrite, where)
        _finish(strict, caveats)


@command
def info(
    store: o.Store, verify: o.Verify = False, json: o.Json = False, storage: o.Storage = None
) -> None:
    """Show what a store holds, its size, and whether it is finished and whole."""
    from bartsobol.cli.inspection import describe_store, print_description, require_whole
    from bartsobol_storage.stores.location import locate

    description = describe_store(locate(store, values.storage_options(storage)), verify)
    print_description(description, json)
    require_whole(description, verify)


@command
def summary(
    result: o.Result,
    prob: o.Prob = 0.95,
    csv: o.Csv = False,
    json: o.Json = False,
    measure: o.Measure = None,
    top: o.Few = None,
    strict: o.Strict = False,
    storage: o.Storage = None,
) -> None:
    """Print the posterior mean, interval and rank of each index."""
    from bartsobol.cli.printing import print_csv, print_json, print_rows, print_summary
    from bartsobol.results.opening import open_location
    from bartsobol.results.summary import full_summary
    from bartsobol_storage.stores.location import locate

    if csv and json:
        raise InputError("Choose --csv or --json, not both.")
    dataset = open_location(locate(result, values.storage_options(storage)))
    if csv or json or measure or top is not None:
        table = full_summary(dataset, prob, measure, top)
        if csv:
            print_csv(dataset, table)
        elif json:
            print_json(dataset, table)
        else:
            print_rows(dataset, table)
    else:
        table = print_summary(dataset, prob)
    _finish(strict, table.attrs["warnings"])


@command
def report(
    result: o.Result,
    out: o.Page,
    posterior: o.Posterior = None,
    labels: o.Labels = None,
    prob: o.Prob = 0.95,
    strict: o.Strict = False,
    storage: o.Storage = None,
) -> None:
    """Write one HTML page that explains a result, to be read offline."""
    from bartsobol.posteriors.reading import read
    from bartsobol.reporting.api import check_report_path, make_report
    from bartsobol.results.opening import open_location
    from bartsobol_storage.stores.location import locate

    access = values.storage_options(storage)
    check_report_path(out)
    draws = None if posterior is None else read(posterior, storage_options=access)
    dataset = open_location(locate(result, access))
    page, table = make_report(dataset, out, draws, prob, values.labels(labels), as_command)
    say(f"The report is in {page}")
    _finish(strict, table.attrs["warnings"])


@command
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
    storage: o.Storage = None,
    where: o.Where = o.Where(),
) -> None:
    """Measure how well indices are recovered from noisy runs of known functions."""
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.cli.studying import load_function, print_study
    from bartsobol.studies import api

    chosen = functions and list(map(load_function, functions))
    given = values.given(
        functions=chosen, inputs=inputs, rows=rows, noise=noise, priors=priors, seed=seed
    )
    sampler = values.settings(settings)
    access = values.storage_options(storage)
    with telling_what_is_kept(out, access), scheduling(*where):
        scores = api.study(
            out,
            replicates=replicates,
            sampler=sampler,
            overwrite=overwrite,
            storage_options=access,
            **given,
        )
        print_study(scores)


def _reading(categorical: o.Texts, columns: o.Columns, encoding: str | None, access: Any) -> Any:
    """Return the `Reading` that these flags describe."""
    from bartsobol.fitting.table import Reading

    flags: dict[str, Any] = columns._asdict() | {"missing": values.markers(columns.missing)}
    return Reading(categorical or (), encoding=encoding, storage_options=access, **flags)


def _store(origin: Any, out: str, access: Any, overwrite: bool, where: o.Where) -> list[str]:
    """Write a posterior, describe it, and return its warnings."""
    from bartsobol.cli.inspection import describe_store, print_description
    from bartsobol.cli.scheduling import scheduling
    from bartsobol.placing.decisions import named_output
    from bartsobol.posteriors.origins import store_at
    from bartsobol.trust.results import posterior_caveats
    from bartsobol_storage.stores.schema import POSTERIOR

    with scheduling(*where):
        store = store_at(origin, named_output(out, access, POSTERIOR, overwrite))
    print_description(describe_store(store.location, verify=False), as_json=False)
    return [caveat.text for caveat in posterior_caveats(store.header)]


def _finish(strict: bool, caveats: list[str]) -> None:
    """Show those of a command's warnings that have not been shown. If strict, fail for any."""
    for text in caveats:
        warn_once(text)
    if strict and caveats:
        raise typer.Exit(3)
