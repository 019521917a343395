"""What a `Posterior` says of itself, in a terminal and in a notebook."""

import html

from bartsobol.trust.results import output_names, posterior_caveats
from bartsobol_engine.errors import quoted
from bartsobol_storage.inputs.header import SAMPLER, Input
from bartsobol_storage.stores.posterior import PosteriorStore

_MOST_INPUTS = 12


def as_text(store: PosteriorStore) -> str:
    title, facts, inputs = _parts(store)
    width = min(max(len(name) for name, _ in inputs), 30)
    lines = [f"<{title}>", *(f"{name + ':':<10} {text}" for name, text in facts)]
    lines += [f"  {name:<{width}}  {text}".rstrip() for name, text in inputs]
    return "\n".join("".join(x if x.isprintable() else " " for x in line) for line in lines)


def as_html(store: PosteriorStore) -> str:
    title, facts, inputs = _parts(store)
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><{cell} {left}>{html.escape(name)}</{cell}><td {left}>{html.escape(text)}</td></tr>"
        for cell, pairs in (("th", facts), ("td", inputs))
        for name, text in pairs
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{rows}</table></div>"


def _parts(store: PosteriorStore) -> tuple[str, list[tuple[str, str]], list[tuple[str, str]]]:
    header, fit = store.header, store.header.fit
    n_chains, count = len({block.chain for block in store.blocks}), len(header.inputs)
    trees = f"'s {fit.get('model', 'classic')} trees" * (header.sampler == SAMPLER)
    draws = f"{store.n_draws:,} draw{'s' * (store.n_draws > 1)}"
    draws += f" in {n_chains} chains" * (n_chains > 1)
    response = header.response or "not named"
    if header.outputs:
        response = f"{header.n_outputs:,} outputs: {quoted(output_names(header), 4)}"
    facts = [
        ("Source", store.source + f", {fit.get('rows', 0):,} runs" * ("rows" in fit)),
        (
            "Response",
            response + f", on the latent ({header.link}) scale" * (header.link != "identity"),
        ),
    ]
    for key, where in (
        ("explained", "by cross-validation"),
        ("explained_in_training", "at its training rows"),
    ):
        if key in fit:
            whose = "the average output's" if header.outputs else "the"
            share = f"{min(max(fit[key], 0), 0.99):.0%}"
            facts.append(("Fit", f"explains about {share} of {whose} variance, {where}"))
    facts += [("Stored", store.location.name)] * store.location.is_durable
    facts += [("Warning", each.text) for each in posterior_caveats(header)]
    inputs = [
        (x.name, _values(x, header.units.get(x.name, ""))) for x in header.inputs[:_MOST_INPUTS]
    ]
    inputs += [(f"and {count - _MOST_INPUTS:,} more", "")] * (count > _MOST_INPUTS)
    return (
        f"Posterior from {header.sampler}{trees}: {draws}",
        [*facts, ("Inputs", f"{count:,}")],
        inputs,
    )


def _values(target: Input, unit: str) -> str:
    text = quoted(target.levels, 5) if target.levels else "range unknown"
    if target.range and not target.levels:
        low, high = target.range
        text = f"{low:.4g} {'or' if target.two_values else 'to'} {high:.4g} {unit}".rstrip()
    return text + f"; blank for some values of {target.blank_by}" * bool(target.blank_by)
