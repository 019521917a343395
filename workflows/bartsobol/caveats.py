"""What a reader should know before trusting a result, in plain words."""

import json

import xarray as xr

_MOST_PAIRS = 5


def analysis_caveats(result: xr.Dataset) -> list[str]:
    """Return the caveats that the result's attributes record."""
    caveats = []
    if count := int(result.attrs.get("constant_draws", 0)):
        caveats.append(constant_caveat(count, result.sizes["draw"]))
    return caveats + correlation_caveats(result)


def constant_caveat(count: int, n_draws: int) -> str:
    return (
        f"{count:,} of {n_draws:,} draws {'is' if count == 1 else 'are'} constant over the inputs. "
        "A constant draw has variance 0 and NaN indices, and summaries leave it out."
    )


def correlation_caveats(result: xr.Dataset) -> list[str]:
    pairs = json.loads(result.attrs.get("correlations", "[]"))
    listed = [f"{first!r} and {second!r} ({value:.2f})" for first, second, value in pairs]
    more = ", and more" if len(listed) > _MOST_PAIRS else ""
    text = (
        f"Training inputs are strongly correlated: {'; '.join(listed[:_MOST_PAIRS])}{more}. "
        "Independence is assumed, so the indices weigh combinations that the data never covered."
    )
    return [text] if pairs else []
