"""`fit`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from bartsobol.arguments import as_list, as_names
from bartsobol.fitting.job import Fitting
from bartsobol.fitting.runs import read_runs
from bartsobol.fitting.settings import check_options
from bartsobol.fitting.size import check_size
from bartsobol.fitting.table import Reading
from bartsobol.placing.decisions import named_output
from bartsobol.posteriors.origins import load, store_at
from bartsobol.posteriors.posterior import Posterior
from bartsobol.trust.runs import with_caveats
from bartsobol_storage.stores.schema import POSTERIOR


def fit(
    x: Any,
    y: Any,
    trees: int | None = None,
    draws: int = 500,
    burn: int | None = None,
    chains: int = 4,
    sparse: bool | None = None,
    seed: int = 1,
    out: str | os.PathLike[str] | None = None,
    *,
    model: str = "auto",
    thin: int | None = None,
    cuts: int | None = None,
    grid: str | None = None,
    k: float | None = None,
    base: float | None = None,
    power: float | None = None,
    sigma_df: float | None = None,
    sigma_quantile: float | None = None,
    sigma_guess: float | None = None,
    min_leaf: int | None = None,
    sparse_a: float | None = None,
    sparse_b: float | None = None,
    categorical: Sequence[str] = (),
    use: Sequence[str] = (),
    ignore: Sequence[str] = (),
    missing: Sequence[Any] | Mapping[str, Any] = (),
    link: str | None = None,
    key: str | Sequence[str] | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Posterior:
    """Fit Bayesian additive regression trees to a table of runs.

    The default is a sum of soft trees, which needs no tuning. Any option of the classic model,
    whose trees have sharp cuts, selects that model instead.
    Chains run on the active `distributed.Client` if there is one, and otherwise on Dask's threads.

    Parameters
    ----------
    x : DataFrame, Dataset, DataArray, path, URL or array (row, input)
        A table of pandas, polars or Arrow, labelled arrays, or a file of either: text, Parquet,
        Excel, NetCDF, Zarr or NumPy. Text, categorical and Boolean columns are categorical inputs.
        Columns without names are called x1, x2 and so on.
    y : str, list of str, path or array
        The response: its column or variable in `x`, a file, or its values. ``"FILE:NAME"`` picks it
        from a file that holds more. One with two values is binary, with the larger or later value
        as 1; the result's ``attrs["event"]`` names it. Several outputs are a list or a pattern of
        columns, a DataFrame, an array (row, output), or a variable with more dimensions than that
        of the runs. Predictions and results then have the dimension ``output``.
    trees : int, optional
        The classic model has 200. Only with ``model="soft"`` does it count soft trees.
    draws : int, default 500
        Draws kept from each chain.
    burn : int, default 1000
        Iterations discarded at the start of each chain.
    chains : int, default 4
    sparse : bool, optional
        Learn which inputs to split on, with Linero's Dirichlet prior. Soft trees always do, and
        the classic model by default does not.
    seed : int, default 1
        Fixes the draws, whatever the workers.
    out : path or URL, optional
        Stream the draws to this Zarr store. Repeating the call samples only the missing chains.
    model : {"auto", "soft", "classic"}, default "auto"
        "auto" is soft, unless an option of the classic model is given, or `out` already holds the
        classic fit of this call.
    thin : int, optional
        Iterations for each draw that is kept: 2 for soft trees, and 10 for classic ones.
    categorical : list of str, optional
        Columns whose values are levels although they look like numbers.
    use : list of str, optional
        The columns that are inputs. By default, all but the response. Here, in `ignore` and in
        `categorical`, a name may be a pattern such as ``"params_*"``.
    ignore : list of str, optional
        Columns that are not inputs, such as labels and other responses.
    missing : list or dict, optional
        Values that mark a failed run, such as ``[-999, "FAILED"]``. Blanks, NaN, infinities and a
        spreadsheet's errors always do. Such runs are left out, with a warning. ``{"y": [-1]}``
        keeps a marker to some columns.
    link : {"identity", "probit"}, optional
        A binary response is by default fitted as probit, and its indices are of the latent
        function. With "identity" they are of the probability.
    key : str or list of str, optional
        The column that names each run in both `x` and `y`, on which they are joined. By default it
        is a column of unique labels that both have. Without one, rows are paired in order.
    encoding : str, optional
        The encoding of a text file that is not Unicode.
    overwrite : bool, default False
        Replace a different job's posterior at `out`. Nothing else is ever replaced.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    Posterior
        With ``chains * draws`` draws.

    Other Parameters
    ----------------
    cuts : int, default 100
        This and the rest belong to the classic model. The most cuts for each numeric input.
        One with few values is cut between them.
    grid : {"auto", "even", "quantile"}, default "auto"
        How cuts are spaced. "auto" is even, unless an input's values crowd into one cell.
    k : float, default 2
        The prior puts half the response's range k standard deviations from its mean. Larger is
        smoother.
    base, power : float, default 0.95 and 2
        A node at depth d splits with probability ``base / (1 + d) ** power``.
    sigma_df, sigma_quantile, sigma_guess : float, default 3, 0.9 and from the data
        The noise variance is inverse chi-squared with `sigma_df` degrees of freedom, and sigma is
        below `sigma_guess` with probability `sigma_quantile`.
    min_leaf : int, optional
        The fewest rows in a leaf.
    sparse_a, sparse_b : float, default 0.5 and 1
        With concentration c and p inputs, ``c / (c + p)`` has this beta prior.
    """
    options = {
        "trees": trees, "draws": draws, "burn": burn, "chains": chains, "sparse": sparse,
        "seed": seed, "thin": thin, "cuts": cuts, "grid": grid, "k": k, "base": base,
        "power": power, "sigma_df": sigma_df, "sigma_quantile": sigma_quantile,
        "sigma_guess": sigma_guess, "min_leaf": min_leaf, "sparse_a": sparse_a,
        "sparse_b": sparse_b, "model": model,
    }  # fmt: skip
    reading = Reading(
        categorical, use, ignore, missing, link, encoding, storage_options, as_names(key)
    )
    fitting = prepare_fit(x, y, reading, options)
    if out is not None:
        output = named_output(out, storage_options, POSTERIOR, overwrite)
        return Posterior(store_at(fitting, output))
    store = load(fitting)
    store.call = fitting.call()
    return Posterior(store)


def prepare_fit(x: Any, y: Any, reading: Reading, options: dict[str, Any]) -> Fitting:
    """Read the runs, and check them and the sampler's options. Sample nothing yet."""
    checked = check_options(options)
    lists = ("categorical", "use", "ignore", "key")
    columns: Any = {option: as_names(getattr(reading, option)) for option in lists}
    missing = reading.missing if isinstance(reading.missing, Mapping) else as_list(reading.missing)
    runs = read_runs(x, y, reading._replace(missing=missing, **columns))
    check_size(runs, checked)
    return Fitting(with_caveats(runs), checked)
