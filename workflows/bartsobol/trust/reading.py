"""The words for what readers notice in a model or its training table."""

import contextlib
from collections.abc import Iterator

from bartsobol_engine.errors import listener, warn

WORDS = {
    "best_round": "The model stopped early. Its first {best:,} of {count:,} trees are analysed, as "
    "XGBRegressor.predict uses them; for all, pass xgboost.Booster(model_file=...).",
    "all_rounds": "The booster stopped early. All its trees are analysed, as Booster.predict uses "
    "them; for the best round, pass booster[: booster.best_iteration + 1].",
    "trained_with_gaps": "The model was trained with missing values{where}. The indices describe "
    "it where every input is present.",
    "unseen_levels": "A model never saw {levels} in {name!r}, and takes that for a missing value.",
    "cuts_outside": "Every cut on {name!r} lies outside its range in the data, {low:g} to "
    "{high:g}. Check that the data has the units of the trees.",
    "random_effects": "The model has random effects. Indices and predictions describe its trees "
    "alone.",
    "burn_in_kept": "The model kept warm-start or burn-in draws, which are analysed with the rest.",
    "misses_data": "The trees miss the response in the data by more than the fit should. Check "
    "that data= is the training table, with its columns in their original order and units.",
    "dummy_names": "{names} look like the dummy columns of one factor, but are analysed as "
    "independent inputs. If they are dummies, that is wrong: read the fit with its training table "
    "as data= (--data) to fold them.",
    "dummy_left_out": "{names} are never 1 together, like a factor's dummy columns with one left "
    "out, but are analysed as independent inputs. If they are dummies, fit the factor as one "
    "column, or keep every dummy.",
    "ranges_differ": "The fits record different ranges for {names}, so they had different data. "
    "Each range now covers them all; set others with inputs= (--inputs).",
}


@contextlib.contextmanager
def collecting_caveats(into: list[str]) -> Iterator[None]:
    """Warn of what readers notice meanwhile, and collect it to be stored with the posterior."""

    def hear(code: str, facts: dict[str, object]) -> None:
        into.append(WORDS[code].format(**facts))
        warn(into[-1])

    token = listener.set(hear)
    try:
        yield
    finally:
        listener.reset(token)
