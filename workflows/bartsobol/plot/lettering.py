"""Draw any name safely: wrapped to its room, in a font that has its letters."""

import contextlib
import functools
import os
import re
from collections.abc import Iterable
from typing import Any

from matplotlib import font_manager, ft2font, mathtext, rcParams
from matplotlib.axes import Axes

from bartsobol.labels import Labels

# Widths and lengths are counted in characters.
_LONGEST_LINE = 28
_SHORTEST_LINE = 10
_CHARACTERS_AN_INCH = 11.5  # at 10 points
# A word of a text with mathematics, inside which no line may end.
_WORD_WITH_FORMULAS = r"(?:\$[^$]*\$|[^ ])+ *"
_CONTROL_CHARACTERS = r"[\x00-\x1f\x7f-\x9f]"
# The default font is trusted with Latin, Greek and Cyrillic, which end here.
_LAST_COMMON_LETTER = 0x52F


def line_length(ax: Axes, share: float) -> int:
    """Count the characters that fit in a share of the figure's width."""
    return _characters_in(share * _figure_of(ax).get_figwidth())


def room_along(ax: Axes, axis: str) -> int:
    """Count the characters that fit along an axis, before the layout has settled its length."""
    n_rows, n_columns = _grid_of(ax)
    width, height = _figure_of(ax).get_size_inches()
    if axis == "x":
        return _characters_in((width - 0.9) / n_columns)
    return _characters_in(height / n_rows - 0.4)


def _figure_of(ax: Axes) -> Any:
    """Return the whole figure, even if the axes are in a subfigure."""
    return ax.figure.figure


def _grid_of(ax: Axes) -> tuple[int, int]:
    """Return the numbers of rows and of columns of the grid that the axes are in."""
    grid = ax.get_gridspec()
    return grid.get_geometry() if grid else (1, 1)


def _characters_in(inches: float) -> int:
    per_inch = _CHARACTERS_AN_INCH * 10 / rcParams["font.size"]
    return int(max(inches * per_inch, _SHORTEST_LINE))


def drawn(
    names: Iterable[object], labels: Labels, width: int, lines: int = 2, limit: int = 3
) -> list[str]:
    """Return the text to draw for each name: its label, wrapped, and shortened if still too long.

    A text takes up to `lines` lines. If that is several and some names have labels, it may take one
    more, but never over `limit`. Only a label may be mathematics, which is not shortened.
    """
    names = [str(name) for name in names]
    has_label = [name in labels.texts for name in names]
    if lines > 1 and any(has_label):
        lines += 1
    lines = min(lines, limit)
    # Each break between words wastes about a fifth of a line.
    longest = width * lines - width // 5 * (lines - 1)
    whole = [labels(name) for name in names]
    texts = []
    for text, short, is_label in zip(whole, shortened(whole, longest), has_label, strict=True):
        if is_label and is_mathematics(text):
            texts.append(_wrapped_mathematics(text, width))
        else:
            texts.append(wrapped(short, width, lines))
    return texts


def wrapped(text: str, width: int, lines: int) -> str:
    """Break a plain text between words, and leave out its middle if it still does not fit."""
    text = re.sub(_CONTROL_CHARACTERS, " ", text)
    # A word ends at a space, after one of _+:- or where it fills a line.
    word = rf"[^ _+:-]{{0,{width - 1}}}[^ ] *"
    longest = width * lines
    rows = _fill_lines(_without_middle(text, longest), word, width)
    while len(rows) > lines:
        longest -= 1
        rows = _fill_lines(_without_middle(text, longest), word, width)
    return "\n".join(rows).replace("$", r"\$")


def _wrapped_mathematics(text: str, width: int) -> str:
    return "\n".join(_fill_lines(text, _WORD_WITH_FORMULAS, width))


def _fill_lines(text: str, word_pattern: str, width: int) -> list[str]:
    """Put on each line as many words as fit, and at least one."""
    rows = [""]
    for word in re.findall(word_pattern, text):
        if rows[-1] and len(rows[-1] + word.rstrip()) > width:
            rows.append("")
        rows[-1] += word
    return [row.strip() for row in rows]


@functools.cache
def is_mathematics(text: str) -> bool:
    """Say whether a text has formulas between dollar signs, all of which Matplotlib can draw."""
    with contextlib.suppress(ValueError):
        return text.count("$") > 1 and bool(mathtext.MathTextParser("path").parse(text))
    return False


def name_rows(ax: Axes, names: Iterable[object], labels: Labels, share: float = 0.38) -> None:
    """Name the rows of a plot, within a `share` of the figure's width.

    Where rows are too close for their names, it uses smaller letters, and then fewer lines.
    """
    names = list(names)
    full_width = min(line_length(ax, share), _LONGEST_LINE)
    n_panels, _ = _grid_of(ax)
    row_points = 72 * (_figure_of(ax).get_figheight() / n_panels - 0.9) / len(names)
    size = font_manager.FontProperties(size=rcParams["ytick.labelsize"]).get_size_in_points()
    for scale in (1, 0.85, 0.7):
        width = int(full_width / scale)
        most_lines = max(int(row_points / (1.15 * size * scale)), 1)
        if all(text.count("\n") < most_lines for text in drawn(names, labels, width)):
            break
    ax.tick_params(axis="y", labelsize=size * scale)
    name_ticks(ax, "y", drawn(names, labels, width, limit=most_lines))


def name_ticks(ax: Axes, axis: str, texts: list[str], step: int = 1, **options: Any) -> None:
    """Put texts that are ready to draw on an axis, "x" or "y", at every `step` from 0."""
    positions = range(0, step * len(texts), step)
    getattr(ax, f"set_{axis}ticks")(positions, texts, **fonts(texts), **options)


def name_axis(ax: Axes, axis: str, text: str, labels: Labels | None = None, room: int = 0) -> None:
    """Label an axis, in lines as long as the axis or else as `room`.

    `text` is drawn as mathematics only if it holds one of `labels` that is.
    """
    room = room or room_along(ax, axis)
    given = [*labels.texts.values(), *labels.units.values()] if labels else []
    if is_mathematics(text) and any(label in text and is_mathematics(label) for label in given):
        text = _wrapped_mathematics(text, room)
    else:
        text = wrapped(text, room, 3)
    getattr(ax, f"set_{axis}label")(text, **fonts([text]))


def shortened(names: Iterable[object], longest: int) -> list[str]:
    """Shorten names, keeping the part that differs where they would look the same."""
    whole = [str(name) for name in names]
    short = [_without_middle(name, longest) for name in whole]
    for text in set(short):
        alike = [at for at, name in enumerate(whole) if short[at] == text and len(name) > longest]
        if len(alike) < 2:
            continue
        prefix = os.path.commonprefix([whole[at] for at in alike])  # noqa: RUF071
        start = max(len(prefix) - longest // 2, 0)
        for at in alike:
            short[at] = f"\u2026{whole[at][start : start + longest - 2]}\u2026"
    return short


def _without_middle(name: str, longest: int) -> str:
    """Shorten a name to its two ends, keeping whole words where there are several."""
    if len(name) <= longest:
        return name
    half = longest // 2
    head = name[: half + 1].rpartition(" ")[0] or name[:half]
    tail = name[len(head) - longest :]
    tail = tail.partition(" ")[2] or tail[1:]
    return f"{head}\u2026{tail}"


def fonts(names: Iterable[object]) -> dict[str, Any]:
    """Return text options that add an installed font for each character that the default lacks."""
    families = []
    for letter in sorted(set("".join(map(str, names)))):
        family = _font_with(letter) if ord(letter) > _LAST_COMMON_LETTER else None
        if family and family not in families:
            families.append(family)
    return {"fontfamily": [*rcParams["font.family"], *families]} if families else {}


@functools.cache
def _font_with(letter: str) -> str | None:
    """Name a font that has a letter. Return None if the default font has it, or if none does."""
    if _has_letter(font_manager.findfont(font_manager.FontProperties()), letter):
        return None
    for font in _installed_fonts():
        if _has_letter(font.fname, letter):
            return str(font.name)
    return None


def _has_letter(font_path: str, letter: str) -> bool:
    try:
        return bool(ft2font.FT2Font(font_path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):
        return False


@functools.cache
def _installed_fonts() -> list[Any]:
    """Return the installed fonts, with those first that are sans-serif and proportional."""
    manager = font_manager.fontManager
    # Matplotlib's own list lacks the fonts that were installed after its first use.
    listed = {font.fname for font in manager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - listed):
        with contextlib.suppress(Exception):
            manager.addfont(path)
    usable = [font for font in manager.ttflist if "Last Resort" not in font.name]
    return sorted(
        usable, key=lambda font: ("Sans" not in font.name, "Mono" in font.name, font.name)
    )
