"""What a `Posterior` says of itself, in a terminal and in a notebook."""

import html
from typing import NamedTuple

from bartsobol.trust.results import output_names, posterior_caveats
from bartsobol_engine.errors import quoted
from bartsobol_storage.inputs.header import SAMPLER, Header, Input
from bartsobol_storage.stores.posterior import PosteriorStore

_MOST_INPUTS = 12
_WHERE_EXPLAINED = {
    "explained": "by cross-validation",
    "explained_in_training": "at its training rows",
}


class _Description(NamedTuple):
    """A title, and two tables of names with their texts."""

    title: str
    facts: list[tuple[str, str]]
    inputs: list[tuple[str, str]]


def as_text(store: PosteriorStore) -> str:
    title, facts, inputs = _describe(store)
    width = min(max(len(name) for name, _ in inputs), 30)
    lines = [f"<{title}>"]
    lines += [f"{name + ':':<10} {text}" for name, text in facts]
    lines += [f"  {name:<{width}}  {text}".rstrip() for name, text in inputs]
    return "\n".join(map(_printable, lines))


def as_html(store: PosteriorStore) -> str:
    title, facts, inputs = _describe(store)
    rows = [_html_row("th", name, text) for name, text in facts]
    rows += [_html_row("td", name, text) for name, text in inputs]
    return f"<div><strong>{html.escape(title)}</strong><table>{''.join(rows)}</table></div>"


def _printable(line: str) -> str:
    return "".join(character if character.isprintable() else " " for character in line)


def _html_row(tag: str, name: str, text: str) -> str:
    left = 'style="text-align: left"'
    return f"<tr><{tag} {left}>{html.escape(name)}</{tag}><td {left}>{html.escape(text)}</td></tr>"


def _describe(store: PosteriorStore) -> _Description:
    header = store.header
    source = store.source
    if "rows" in header.fit:
        source += f", {header.fit['rows']:,} runs"
    facts = [("Source", source), ("Response", _response(header)), *_quality(header)]
    if store.location.is_durable:
        facts.append(("Stored", store.location.name))
    facts += [("Warning", caveat.text) for caveat in posterior_caveats(header)]
    facts.append(("Inputs", f"{len(header.inputs):,}"))

    shown = header.inputs[:_MOST_INPUTS]
    inputs = [(each.name, _values(each, header.units.get(each.name, ""))) for each in shown]
    if len(shown) < len(header.inputs):
        inputs.append((f"and {len(header.inputs) - len(shown):,} more", ""))
    return _Description(_title(store), facts, inputs)


def _title(store: PosteriorStore) -> str:
    maker = store.header.sampler
    if maker == SAMPLER:
        maker += f"'s {store.header.fit.get('model', 'classic')} trees"
    draws = "1 draw" if store.n_draws == 1 else f"{store.n_draws:,} draws"
    if store.n_chains > 1:
        draws += f" in {store.n_chains} chains"
    return f"Posterior from {maker}: {draws}"


def _response(header: Header) -> str:
    text = header.response or "not named"
    if header.outputs:
        text = f"{header.n_outputs:,} outputs: {quoted(output_names(header), 4)}"
    if header.link != "identity":
        text += f", on the latent ({header.link}) scale"
    return text


def _quality(header: Header) -> list[tuple[str, str]]:
    whose = "the average output's" if header.outputs else "the"
    facts = []
    for key, where in _WHERE_EXPLAINED.items():
        if key in header.fit:
            share = min(max(header.fit[key], 0), 0.99)
            facts.append(("Fit", f"explains about {share:.0%} of {whose} variance, {where}"))
    return facts


def _values(described: Input, unit: str) -> str:
    if described.levels:
        text = quoted(described.levels, 5)
    elif described.range:
        low, high = described.range
        text = f"{low:.4g} {'or' if described.two_values else 'to'} {high:.4g} {unit}".rstrip()
    else:
        text = "range unknown"
    if described.blank_by:
        text += f"; blank for some values of {described.blank_by}"
    return text
