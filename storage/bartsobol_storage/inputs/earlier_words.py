"""Warnings that earlier releases stored as bare text, and the remedies in them."""

import ast
import re
from typing import Any

from bartsobol_engine.messages import Argument, Either, Message, Part

# The code of a warning of format 1, which kept the words alone.
UNCODED = "uncoded"

# The arguments that those warnings name, and their advice that differs on the command line.
_NAMES = "burn|categorical|data|encoding|ignore|inputs|missing|sparse|thin|together"
_ADVICE = (
    Either(
        "If the weights are from value_counts, give it dropna=False.",
        "Add rows in which it is blank.",
    ),
    Either("pass booster[: booster.best_iteration + 1]", "save the model with those rounds alone"),
    Either(
        "For all, load the file as an xgboost.Booster and pass that.",
        "For all, train it again without stopping early.",
    ),
)

_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_DICT = rf"""\{{(?:{_TEXT}|[^"'}}])*\}}"""
_LIST = rf"""\[(?:{_TEXT}|[^"'\]])*\]"""
_VALUE = rf"{_DICT}|{_LIST}|{_TEXT}|True"
# A path such as data=3/runs.csv goes on where a remedy would end.
_ARGUMENT = rf"(?<!\S)(?P<name>{_NAMES})=(?P<value>{_VALUE})?(?=[.,;)]*(?:\s|$))"
# A quoted name is matched too, so that nothing inside it is taken for an argument.
_QUOTED = rf"(?<!\w){_TEXT}"
_PIECES = "|".join([_QUOTED, *(re.escape(advice.python) for advice in _ADVICE), _ARGUMENT])


def with_remedies(text: str) -> Message:
    """Return the same words, with the remedies in them as parts."""
    parts: list[Part] = []
    end = 0
    for piece in re.finditer(_PIECES, text):
        parts.append(text[end : piece.start()])
        parts.append(_as_part(piece))
        end = piece.end()
    return Message(*parts, text[end:])


def in_pythons_words(code: str, text: str) -> str:
    """Return a warning's words as they are shown: format 1 gave each argument's flag after it.

    A header keeps the flags, since format 1 hashed them into the posterior's identity.
    """
    if code != UNCODED:
        return text
    flagless = re.sub(r" \(--[a-z]+\)", "", text)
    return with_remedies(flagless.replace("use --ignore", f"use {Argument('ignore').python}"))


def _as_part(piece: re.Match[str]) -> Part:
    for advice in _ADVICE:
        if piece[0] == advice.python:
            return advice
    if piece["name"] is None:
        return piece[0]
    if piece["value"] is None:
        return Argument(piece["name"])
    try:
        value = _as_data(ast.parse(piece["value"], mode="eval").body)
    except (SyntaxError, ValueError):
        return piece[0]
    return Argument(piece["name"], value, source=piece["value"])


def _as_data(node: Any) -> Any:
    """Evaluate a literal, in which a call of scipy.stats becomes what a file of laws has."""
    if isinstance(node, ast.Dict):
        return dict(zip(map(_as_data, node.keys), map(_as_data, node.values), strict=True))
    if isinstance(node, ast.Call):
        family = ast.unparse(node.func).rpartition(".")[2]
        parameters = {keyword.arg: _as_data(keyword.value) for keyword in node.keywords}
        return {"distribution": family} | parameters
    return ast.literal_eval(node)
