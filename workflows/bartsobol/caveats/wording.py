"""The words of every stored warning, by its code: what was seen, what it does, and one remedy.

Each is a template for `messages.worded`. The codes are public, and docs/how-to.md lists them.
"""

from collections.abc import Iterable

from bartsobol_engine.errors import quoted
from bartsobol_engine.messages import Either, worded
from bartsobol_storage.inputs.header import Caveat

# The most names that a remedy lists as an argument.
MOST_LISTED = 20

# Advice that differs between the interfaces, by the name that templates give it.
_ADVICE = {
    "with_all_rounds": Either(
        "load the file as an xgboost.Booster and pass that", "train it again without stopping early"
    ),
    "with_best_round": Either(
        "pass booster[: booster.best_iteration + 1]", "save the model with those rounds alone"
    ),
}
_ALL_CORES = "To keep them all, sample with as many cores as chains."

_OF_LAWS = {
    "default_law": "The assumed law matters: {first} has a total index of {assumed:.2f}{where} "
    "under it, and {sampled:.2f} with {names} spread as in the runs. If the runs show how the "
    "inputs really vary, the second is right, so set {laws}.",
    "beyond_runs": "{share} of the law of {first} lies beyond the runs, which go from {low:.4g} to "
    "{high:.4g}{others}. The fit is a guess there, so the indices cannot be trusted. Narrow the "
    "law to the runs, after checking its units.",
    "between_levels": "The runs have {first} at only {count} levels{others}, and its law is "
    "continuous. They say nothing between the levels, so the indices rest on a guess that the "
    "intervals may not show. To ask about the levels alone, set {laws}.",
    "gap_in_runs": "No run has {first} between {low:.4g} and {high:.4g}, and such gaps hold "
    "{share} of its law{others}. The fit is a guess there, so the indices cannot be trusted. "
    "Unless a value is stray, follow the runs with {laws}.",
    "names_by_position": "The laws list the inputs' own names in another order, and were taken by "
    "position, as SALib takes them: the input {first} is now called {new!r}. If the columns really "
    "have those names, list the laws in the columns' order.",
}
_OF_DESIGNS = {
    "one_at_a_time": "The runs vary {names} one at a time, so they cannot show interactions. The "
    "indices miss those, and may be far off however narrow their intervals. Add runs that vary "
    "the inputs together, as a Latin hypercube does.",
    "dependent_inputs": "The runs do not vary {names} independently: {evidence}. Taken as "
    "independent, their indices weigh combinations that never occur, and share out a joint effect "
    "arbitrarily. {remedy}",
    "constant_input": "The runs never vary {names}, so an index of 0 says nothing about them. "
    "Leave them out with {ignore=listed}.",
    "row_number": "The input {names} counts the rows, and may take a share from inputs that follow "
    "the order of the runs. If it is a label, leave it out with {ignore=listed}.",
    "copy_of_response": "The input {names} {relation} {output}, and will take the shares of the "
    "real inputs. If it came out of the runs, fit again without it{how}.",
    "level_spelling": "The input {names} has the levels {one!r} and {other!r}, which each get a "
    "weight of their own. If they are one level, spell it one way.",
    "rarely_varied": "Fewer than {fewest} runs vary {names}, too few for classic trees to split "
    "on, so an index of 0 says nothing about them. Add runs that vary them.",
    "many_inputs": "With {count:,} inputs, the default prior spreads splits over all of them, and "
    "inert ones take a share. If few matter, use {sparse=True}.",
}
_OF_BLOCKS = {
    "unused_law": "The laws given for {names} are not used, since the rows of a block are their "
    "joint law. Leave those laws out, or join the inputs by a correlation instead.",
    "never_blank": "No row of {block!r} leaves {names} blank, so its law lacks the runs that do. "
    "{remedy}",
    "one_block": "The block {block!r} holds {count:,} of the {total:,} inputs, so little can be "
    "told apart: its share says nothing of which member matters. Add runs that vary them "
    "separately.",
    "no_members": "The block {block!r} has indices as a whole, but none for its members: {why}.",
    "rough_copula": "Even with the most points, indices under the copula may be off by "
    "{error:.2g}, and not just {tolerance}. Trust no smaller difference, or put fewer inputs in a "
    "block.",
}
_OF_VALUES = {
    "failed_runs": "{count:,} of {total:,} runs {were} left out, for lack of a value in {columns} "
    "(row {rows}). The indices describe the other runs. If these failed for a reason, run them "
    "again.{if_a_setting}",
    "blank_level": "{names} is blank in {count:,} runs that have a response. That is taken for a "
    "setting, and is the level {level!r}. If the values were lost instead, leave those runs out "
    "with {missing=markers}.",
    "shifted_key": "Only the run whose {key!r} is 0 has no response. If the responses count from 1 "
    "instead, and lack their last run, every row is paired wrongly. Check that both count alike.",
    "unordered_runs": "The rows of {file} are not in the order of their own labels, and were "
    "paired with the inputs row by row. If those are in another order, every index is wrong. Give "
    "both a column of run numbers, under one name.",
    "partial_output": "Some runs lack {outputs}: {worst!r} lacks {count:,} of {total:,}{where}. "
    "Each output is fitted on the runs that have it, so its indices are a guess where those are "
    "few. That harms no other output. Find out why the values are lacking, and run those again.",
    "failed_region": "Runs failed where {region}: {inside:,} of {size:,} there, and {outside:,} of "
    "{rest:,} elsewhere. The fit knows little of that region, so the indices miss what happens in "
    "it. Find out why those runs fail, and run them again.",
    "fill_value": "{count:,} of the runs {hold} {values} in {column!r}, far from every other "
    "value{others}. If that marks a failed run, the indices describe the failures and not the "
    "model. {remedy}",
    "distant_runs": "{column!r} is at least {high:.4g} in {count:,} of the runs, and at most "
    "{low:.4g} in all others{others}. The indices describe that jump alone. If it is a penalty or "
    "marks failures, blank those responses.",
    "rounding_noise": "{column!r} varies by only {span:.1g}, round {middle:.4g}, which looks like "
    "rounding error{others}. Any share that involves it then describes that error. Check that it "
    "is the right column, and that it was saved with all its digits.",
    "extreme_runs": "In {column!r}, {share:.0%} of the variance is in row {rows}{others}, so its "
    "indices rest on that. If no value there is stray, {remedy}.",
    "maybe_truncated": "{file} stops on an unusually short cell with no line end. If it was cut "
    "short, its last value is wrong and rows are lost. Check it, and end its last line.",
    "code_page": "{file} is not UTF-8, and was read as Windows-1252, giving {words}. If those are "
    "garbled, so are the result's names, and {encoding=} names the right code page.",
}
_OF_FITS = {
    "poor_fit": "The fit explains only about {share:.0%} of the response's variance at new points. "
    "The indices share out that part alone, and may be noise. Add runs, with any inputs that are "
    "missing.",
    "poor_outputs": "The fit explains under half of the variance of {outputs} at new points, and "
    "at worst {share:.0%}. The indices share out that part alone, and may be noise, which also "
    "enters the ranking over all outputs. Add runs, with any inputs that are missing.",
    "crowded_outputs": "Many outputs were fitted better alone than through shared components, and "
    "there was no room to try {outputs}. Their indices may be further off than their intervals "
    "show. Fit fewer outputs at a time.",
    "constant_output": "The runs never move {outputs}. A constant output has no variance, so its "
    "indices are NaN. That harms no other output. Leave it out of the response.",
    "odd_output": "The outputs are numbered, except for {outputs}. If that is an input which the "
    "pattern caught, the fit lacks it and every index is wrong. Narrow the pattern.",
    "missing_output": "Most runs have no value of {outputs}. Such an output is not fitted, and its "
    "indices are NaN. Fit it by itself, on the runs that have it.",
    "poor_training_fit": "The model explains only about {share:.0%} of the response's variance "
    "even at its own training rows. The indices describe the model, and say little of the "
    "response. If {data=} is the right table, fit the model again.",
    "chains_disagree": "{who} disagree on {names}: total indices differ by up to {gap:.2f} (R-hat "
    "{r_hat:.2f}). Do not trust the intervals yet. Sample for longer{how}.",
    "repeated_chains": "Some chains repeat one another, as when a fit is joined with itself or "
    "with one of the same seed. The effective sample size is then too large, and R-hat too good. "
    "Give each fit a seed of its own.",
    "constant_draws": "{count:,} of {total:,} draws {are} constant over the inputs. Such a draw "
    "has variance 0 and NaN indices, and summaries leave it out. Check that the laws let the "
    "inputs vary where the response does.",
}
_OF_READERS = {
    "best_round": "The model stopped early. Its first {best:,} of {count:,} trees are analysed, as "
    "XGBRegressor.predict uses them. For all, {with_all_rounds}.",
    "all_rounds": "The booster stopped early. All its trees are analysed, as Booster.predict uses "
    "them; for the best round, {with_best_round}.",
    "trained_with_gaps": "The model was trained with missing values{where}. The indices describe "
    "it where every input is present. If being absent matters, refit with an input that says so.",
    "unseen_levels": "A model never saw {levels} in {names}, and takes that for a missing value. "
    "Give such a level no weight in {inputs=}.",
    "filled_level": "An imputer fills the gaps of {names} with {levels}, which is taken for a "
    "level. If no run has it, pass {data=}, or give it no weight in {inputs=}.",
    "cuts_outside": "Every cut on {names} lies outside its range in the data, {low:g} to {high:g}, "
    "so it gets no share. Check that the data has the units of the trees.",
    "random_effects": "The model has random effects. Indices and predictions describe its trees "
    "alone. For the groups' share, refit with the group as an input.",
    "unknown_scale": "These trees are of rbart_vi, which saves neither its random effects nor the "
    "response's scale. The shares are exact for the trees alone, but their variance and effects "
    "are in estimated units, and their mean is unknown. For the groups' share, refit with the "
    "group as an input.",
    "counts_differ": "The trees' cuts on {names} divide the data quite unlike the rows that the "
    "model was fitted to. If it saw other units, as behind a scaler, the indices are wrong. Pass "
    "the whole pipeline, with its training table as {data=}.",
    "burn_in_kept": "The model kept warm-start or burn-in draws, which are analysed with the rest "
    "and may bias the indices. Sample again without keeping them.",
    "one_chain_kept": "pymc-bart holds the trees of one chain, which is all that it keeps when "
    f"chains run one after another, so the intervals may be too narrow. {_ALL_CORES}",
    "chains_lost": "pymc-bart kept the trees of only {kept} of {count} chains, so the intervals "
    f"may be too narrow. {_ALL_CORES}",
    "misses_data": "The trees miss the response in the data by more than the fit should, so names "
    "and ranges may be wrong. Check that {data=} is the training table, with its columns in their "
    "original order and units.",
    "dummy_names": "{names} look like the dummy columns of one factor, but are analysed as "
    "independent inputs. If they are dummies, that is wrong: read the fit with its training table "
    "as {data=} to fold them.",
    "dummy_left_out": "{names} are never 1 together, like a factor's dummy columns with one left "
    "out, but are analysed as independent inputs. If they are dummies, analyse them as one "
    'block with {together="auto"}.',
    "ranges_differ": "The fits record different ranges for {names}, so they had different data. "
    "Each range now covers them all; set others with {inputs=}.",
}
WORDS = _OF_LAWS | _OF_DESIGNS | _OF_BLOCKS | _OF_VALUES | _OF_FITS | _OF_READERS


def caveat(code: str, inputs: Iterable[str] = (), **facts: object) -> Caveat:
    """Return the warning of this code about these inputs, with its template filled in.

    Besides the `facts`, a template may use the inputs' quoted `names`, the `first` of those, and
    the list `listed`, which is for an argument. A fact of the same name takes their place.
    """
    names = tuple(map(str, inputs))
    about_inputs = {
        "names": quoted(names),
        "first": quoted(names[:1]),
        "listed": list(names[:MOST_LISTED]),
    }
    return Caveat(code, names, worded(WORDS[code], **_ADVICE | about_inputs | facts))


def likewise(names: Iterable[str], most: int = 8) -> str:
    """Return the aside that names others with the same trouble, or nothing if there are none."""
    others = quoted(names, most)
    return f" (and likewise {others})" if others else ""
