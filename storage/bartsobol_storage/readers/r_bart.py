"""R's BART package: wbart, gbart, pbart and lbart, and their mc. forms."""

import io
import itertools
from collections.abc import Iterator

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.terms.trees import Draws
from bartsobol_engine.terms.validation import check_draws, counting_from
from bartsobol_storage.access import limits
from bartsobol_storage.access.r_data import RValue
from bartsobol_storage.inputs.design import Design
from bartsobol_storage.inputs.header import Batch, Input, Source, clean_name, numbered_names
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.parsing.cut_grid import CutGrid
from bartsobol_storage.readers.parsing.number_text import as_counts, ends_early, parse_pieces
from bartsobol_storage.readers.r_factors import Evidence, match_features

LINKS = {"wbart": "identity", "pbart": "probit", "lbart": "logit"}
REFUSED = {
    **dict.fromkeys(["mbart", "mbart2"], "multinomial"),
    **dict.fromkeys(["survbart", "abart", "criskbart", "crisk2bart", "recurbart"], "survival"),
}

_TEXT = "the text of the trees"
_DEFAULT_CUTS = 100


def open_r_bart(fit: RValue, hints: Hints) -> Source:
    kind = next(each for each in fit.classes if each in LINKS or each in REFUSED)
    if kind in REFUSED:
        raise InputError(
            f"a {REFUSED[kind]} model ({kind}) has no single function of the inputs to analyse. "
            "Use a wbart, gbart, pbart or lbart fit."
        )
    saved = fit.get("treedraws")
    if saved is None or saved.get("trees") is None:
        raise _no_trees()
    cuts = [each.numbers() for each in saved["cutpoints"].elements()]
    cuts = [each[~np.isnan(each)] for each in cuts]
    runs = _read_trees(saved["trees"].raw_strings(), cuts, _offset(fit))
    n_draws = sum(run.n_draws for run in runs)
    names = list(map(clean_name, saved["cutpoints"].names))
    is_named = len(names) == len(cuts) and all(names)
    inputs = _inputs_from_grid(names if is_named else numbered_names(len(cuts)), cuts)
    evidence = Evidence(runs, _training_fits(fit), _count_rows(fit))
    features = match_features(
        inputs, _spanning_flags(cuts, runs), is_named, _dropped_columns(fit), hints, evidence
    )
    design = Design(features, hints.training, "R BART", LINKS[kind])
    evidence.check(design)
    n_chains = _count_chains(fit, n_draws)
    sigma = _sigma(fit, n_chains, n_draws // n_chains) if kind == "wbart" else None
    return design.source(lambda: _by_chain(runs, n_draws // n_chains, sigma))


def _no_trees() -> InputError:
    return InputError("the fit was saved without trees. Fit it again with nkeeptreedraws above 0.")


def _offset(fit: RValue) -> float:
    for name in ("offset", "mu", "binaryOffset"):
        if (found := fit.get(name)) is not None:
            return found.number()
    raise InputError("the fit lacks its offset (mu, offset or binaryOffset). Save the whole fit.")


def _read_trees(texts: list[bytes], cuts: list[np.ndarray], offset: float) -> list[Draws]:
    """Read to the end of the text: with several chains, its first line may count only one."""
    if len(texts) != 1 or not cuts:
        raise InputError("it does not hold one text of trees. Use a wbart, pbart or lbart fit.")
    pieces = parse_pieces(io.BytesIO(texts[0]), _TEXT)
    numbers = next(pieces, np.empty(0))
    if len(numbers) < 3:
        raise _no_trees()
    declared, n_trees, n_columns = as_counts(numbers[:3], _TEXT).tolist()
    if n_columns != len(cuts) or n_trees < 1:
        raise InputError(f"{_TEXT} does not match the cutpoints. Save the fit again.")
    grid, numbers = CutGrid(cuts), numbers[3:]
    runs: list[Draws] = []
    for piece in itertools.chain([np.empty(0)], pieces):
        numbers = np.append(numbers, piece)
        start = _tree_starts(numbers)
        start = start[: (len(start) - 1) // n_trees * n_trees + 1]
        if len(start) > 1:
            with counting_from(sum(run.n_draws for run in runs)):
                runs.append(_as_draws(numbers, start, n_trees, grid)._replace(offset=offset))
                check_draws(runs[-1], np.zeros(len(cuts), np.int64))
            numbers = numbers[start[-1] :]
    if len(numbers) or sum(run.n_draws for run in runs) < declared:
        raise ends_early(_TEXT)
    if not runs:
        raise _no_trees()
    return runs


def _tree_starts(numbers: np.ndarray) -> np.ndarray:
    """A tree is its number of nodes, then four numbers for each. The last start is of the rest."""
    starts = [0]
    while starts[-1] < len(numbers):
        size = numbers.item(starts[-1])
        if not (1 <= size <= limits.MAX_NODES_PER_DRAW and size.is_integer()):
            raise InputError(f"{_TEXT} is damaged: a tree declares {size:g} nodes.")
        starts.append(starts[-1] + 1 + 4 * int(size))
    return np.array(starts if starts[-1] == len(numbers) else starts[:-1])


def _as_draws(numbers: np.ndarray, start: np.ndarray, n_trees: int, grid: CutGrid) -> Draws:
    nodes = np.delete(numbers[: start[-1]], start[:-1]).reshape(-1, 4)
    ids, column, position = as_counts(nodes[:, :3], _TEXT).T
    return grid.draws(np.diff(start) // 4, n_trees, ids, column, position, nodes[:, 3])


def _inputs_from_grid(names: list[str], cuts: list[np.ndarray]) -> list[Input]:
    longest = max(map(len, cuts))
    return [
        Input(name, (0.0, 1.0), (0.0, 1.0))
        if own.tolist() == [0.5]
        else Input(name, _range_of_even_grid(own) if len(own) == longest else None)
        for name, own in zip(names, cuts, strict=True)
    ]


def _range_of_even_grid(cuts: np.ndarray) -> tuple[float, float] | None:
    """The default grid divides the data's range evenly, and so gives that range back."""
    # A column of few values gets their midpoints, which may be even too, but are never this many.
    if len(cuts) != _DEFAULT_CUTS or not np.isfinite(cuts).all():
        return None
    step = float(cuts[-1] - cuts[0]) / (len(cuts) - 1)
    if not 0 < step < np.inf or not np.allclose(np.diff(cuts), step, rtol=1e-6, atol=0):
        return None
    return float(cuts[0] - step), float(cuts[-1] + step)


def _dropped_columns(fit: RValue) -> list[int]:
    """Return the positions, among all expanded columns, of those that were constant."""
    found = fit.get("rm.const")
    positions = np.empty(0) if found is None else found.numbers()
    return sorted(set((as_counts(-positions[positions < 0], "rm.const") - 1).tolist()))


def _spanning_flags(cuts: list[np.ndarray], runs: list[Draws]) -> set[int]:
    """With cont=TRUE a column of 0 and 1 gets a whole grid. No tree can then cut it twice."""
    found = {
        at for at, x in enumerate(cuts) if np.allclose(x * (len(x) + 1), np.arange(len(x)) + 1)
    }
    for run in runs if found else ():
        column = np.append(run.rules.variable, -1)[run.node]
        found -= set(column[1:][column[1:] == column[:-1]].tolist())
    return found


def _training_fits(fit: RValue) -> np.ndarray | None:
    found = fit.get("yhat.train")
    return found.matrix() if found and len(found.shape) == 2 and found.shape[0] else None


def _count_rows(fit: RValue) -> int | None:
    if (found := fit.get("yhat.train")) is not None and len(found.shape) == 2:
        return found.shape[1]
    found = fit.get("yhat.train.mean")
    return None if found is None else len(found.numbers())


def _count_chains(fit: RValue, n_draws: int) -> int:
    sigma, hosts = fit.get("sigma"), fit.get("hostname")
    count = 1
    if sigma is not None and len(sigma.shape) == 2:
        count = sigma.shape[1]
    elif hosts is not None:
        count = len(hosts.strings() if hosts.kind == "STR" else hosts.numbers())
    return count if count > 0 and n_draws % count == 0 else 1


def _sigma(fit: RValue, n_chains: int, per_chain: int) -> np.ndarray | None:
    """Pick the kept draws from a record of every iteration, burn-in included."""
    found = fit.get("sigma")
    record = np.empty((0, 0)) if found is None else found.matrix()
    if record.shape[1] != n_chains or len(record) < per_chain:
        return None
    thin = _thinning(record[:, 0], per_chain, fit.get("sigma.mean"))
    # With nkeeptreedraws, the trees are thinned further than the fits.
    if (counted := fit.get("yhat.train")) and counted.shape and n_chains == 1:
        thin = min(thin * max(counted.shape[0] // per_chain, 1), len(record) // per_chain)
    return record[len(record) - 1 - thin * np.arange(per_chain)[::-1]].T.ravel()


def _thinning(record: np.ndarray, count: int, saved_mean: RValue | None) -> int:
    """No fit records `keepevery`, but gbart's sigma.mean shows where the burn-in ends."""
    for thin in range(1, len(record) // count + 1 if saved_mean else 0):
        after_burn_in = record[len(record) - thin * count :]
        if saved_mean and np.isclose(after_burn_in[:count].mean(), saved_mean.number(), 1e-12, 0):
            return thin
    return 1


def _by_chain(runs: list[Draws], per_chain: int, sigma: np.ndarray | None) -> Iterator[Batch]:
    done = 0
    for run in runs:
        first = 0
        while first < run.n_draws:
            piece = run.between(first, first + per_chain - done % per_chain)
            own = None if sigma is None else sigma[done : done + piece.n_draws]
            yield Batch(piece, done // per_chain, own)
            first, done = first + piece.n_draws, done + piece.n_draws
