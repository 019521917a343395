"""Recover the remedies of a message that is plain text, as those in released stores are."""

import ast
import re
from collections.abc import Iterable
from typing import Any

from bartsobol_engine.messages import Argument, Either, Message, Part

_ARGUMENTS = (
    "burn categorical chains data draws encoding ignore inputs key levels link max_draws missing "
    "model noise noise_sd order out overwrite posterior priors replicates response rows sampler "
    "seed sets sparse thin together top transform trees use"
)
_PHRASES = {
    "by correlation=": "by a correlation",
    "`bs.fit(table, response)`": "--response COLUMN",
    "the training DataFrame": "the training table",
    "its columns of dtype category": "its columns of levels",
    "If the weights are from value_counts, give it dropna=False.": "Add rows in which it is blank.",
    "Pass y=": "Pass --response ",
    "pass booster[: booster.best_iteration + 1]": "save the model with those rounds alone",
    "For all, load the file as an xgboost.Booster and pass that.": (
        "For all, train it again without stopping early."
    ),
}
_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_VALUE = rf"""\{{(?:{_TEXT}|[^"'}}])*\}}|\[(?:{_TEXT}|[^"'\]])*\]|{_TEXT}|\d+|True|False"""
# A path such as seed=3/runs.csv goes on where a remedy would end.
_ARGUMENT = (
    rf"(?<!\S)(?P<name>{_ARGUMENTS.replace(' ', '|')})=(?P<value>{_VALUE})?(?=[.,;)]*(?:\s|$))"
)
_QUOTED = rf"(?<!\w){_TEXT}"


def with_remedies(text: str, typed: Iterable[str]) -> Message:
    """Part a text. Whatever is quoted, or comes from the words that the user `typed`, stays."""
    alternatives = [*_as_patterns(typed), _QUOTED, *map(re.escape, _PHRASES), _ARGUMENT]
    parts: list[Part] = []
    end = 0
    for found in re.finditer("|".join(alternatives), text):
        parts += [text[end : found.start()], _as_part(found)]
        end = found.end()
    return Message(*parts, text[end:])


def _as_patterns(typed: Iterable[str]) -> list[str]:
    """Match the typed words that look like arguments. A message may give only part of a path."""
    words = [re.sub(r"^--[\w-]+=", "", word) for word in typed]
    pieces = {
        piece for word in words for piece in [word, *re.split(r"[/\\]", word)] if "=" in piece
    }
    return [rf"{re.escape(piece)}(?!\w)" for piece in sorted(pieces, key=len, reverse=True)]


def _as_part(found: re.Match[str]) -> Part:
    if found[0] in _PHRASES:
        return Either(found[0], _PHRASES[found[0]])
    if found["name"] is None:
        return found[0]
    try:
        return Argument(
            found["name"], _as_data(ast.parse(found["value"] or "None", mode="eval").body)
        )
    except (SyntaxError, ValueError):
        return found[0]


def _as_data(node: Any) -> Any:
    """Evaluate a literal, in which a call of scipy.stats becomes what a file of laws has."""
    if isinstance(node, ast.Dict):
        return dict(zip(map(_as_data, node.keys), map(_as_data, node.values), strict=True))
    if isinstance(node, ast.Call):
        family = ast.unparse(node.func).rpartition(".")[2]
        return {"distribution": family} | {x.arg: _as_data(x.value) for x in node.keywords}
    return ast.literal_eval(node)
