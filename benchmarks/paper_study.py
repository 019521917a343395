"""Set a finished study beside the paper's Tables 2 and 3.

Run with `python -m benchmarks.paper_study study.zarr figure.png`, after `bartsobol study`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

PAPER = Path(__file__).with_name("paper")
SCENARIO = ["function", "inputs", "rows", "noise"]
COLUMNS = {
    "first_order": "first",
    "second_order": "second",
    "total_order": "total",
}


def published(name):
    table = pd.read_csv(PAPER / name)
    table = table.assign(inputs=table["p"], rows=table["n"] // table["p"])
    return table.set_index(SCENARIO).sort_index()


def measured(study, metric, prior):
    means = study[metric].sel(prior=prior).mean("replicate")
    return means.to_series().unstack("measure").sort_index()


def by_function(title, columns):
    print(f"\n{title}\n{pd.DataFrame(columns).groupby('function').mean().round(3).to_string()}")


def errors(study):
    paper = published("table2_l1.csv")
    ours = {prior: measured(study, "l1", prior) for prior in study["prior"].values}
    for measure, short in COLUMNS.items():
        own = {prior: table[measure] for prior, table in ours.items()}
        by_function(f"L1 error, {measure}", {"paper": paper[f"{short}_mean"], **own})
    for prior, table in ours.items():
        near = pd.DataFrame(
            {
                short: table[f"{short}_order"] <= paper[f"{short}_mean"] + paper[f"{short}_sd"]
                for short in ("first", "total")
            }
        ).drop("g_function")
        counts = near.assign(both=near.all(axis=1))
        print(f"\nScenarios within the paper's mean + sd, {prior}: {counts.sum().to_dict()}")
        print(counts["both"].groupby(["function", "rows"]).sum().unstack().to_string())
    ratio = (ours["dirichlet"] / ours["default"])[["first_order", "total_order"]]
    print("\nDirichlet over default\n", ratio.groupby("inputs").agg(["mean", "max"]).round(2))
    return paper, ours


def ranks(study):
    paper, ours = published("table3_ranks.csv"), measured(study, "rank_discrepancy", "default")
    theirs = paper.filter(regex="(first|total)_mean").add_prefix("paper_")
    by_function("Rank discrepancy", {**theirs, **ours})
    for measure in ("first_order", "total_order"):
        counts = ours.filter(regex=f"count.*{COLUMNS[measure]}").squeeze(axis=1)
        wins, losses = (ours[measure] < counts).sum(), (ours[measure] > counts).sum()
        print(f"{measure} ranks better than counts in {wins} scenarios, and worse in {losses}")


def plot(paper, ours, path):
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
    for ax, short in zip(axes, ("first", "total"), strict=True):
        theirs = paper[f"{short}_mean"].drop("g_function")
        for (prior, table), marker, colour in zip(
            ours.items(), "o^", ("#0072B2", "#D55E00"), strict=True
        ):
            own = table[f"{short}_order"][theirs.index]
            ax.loglog(theirs, own, marker, c=colour, ms=4, alpha=0.8, label=f"{prior} prior")
        ax.axline((0.1, 0.1), (1, 1), c="grey", lw=0.8)
        ax.set(xlabel="the paper's mean L1 error", ylabel="ours", title=f"{short}-order indices")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    finished = xr.open_zarr(sys.argv[1], consolidated=False).load()
    plot(*errors(finished), sys.argv[2])
    ranks(finished)
