"""Set a finished study beside the paper's Tables 2 and 3.

Run with `python -m benchmarks.paper_study study.zarr figure.png`, after `bartsobol study`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bartsobol as bs

PAPER = Path(__file__).with_name("paper")
SCENARIO = ["function", "inputs", "rows", "noise"]
PRIORS = {
    "default": ("classic", "o", "#999999"),
    "dirichlet": ("classic, sparse", "^", "#D55E00"),
    "soft": ("soft", "s", "#0072B2"),
}
TICKS = [0.02, 0.05, 0.1, 0.2, 0.5, 1]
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


def errors(study, metric):
    paper = published("table2_l1.csv")
    ours = {prior: measured(study, metric, prior) for prior in study["prior"].values}
    for measure, short in COLUMNS.items():
        own = {prior: table[measure] for prior, table in ours.items()}
        by_function(f"{metric}, {measure}", {"paper": paper[f"{short}_mean"], **own})
    for prior, table in ours.items():
        for short in ("first", "total"):
            mean, sd = (paper[f"{short}_{each}"].drop("g_function") for each in ("mean", "sd"))
            own = table[f"{short}_order"][mean.index]
            print(
                f"{prior}, {short}: {(own / mean).mean():.2f} of the paper's error on average, "
                f"and within its mean + sd in {(own <= mean + sd).sum()} of {len(own)} scenarios"
            )
    return ours


def ranks(study, metric, prior):
    paper, ours = published("table3_ranks.csv"), measured(study, metric, prior)
    theirs = paper.filter(regex="_mean").add_prefix("paper_")
    by_function(f"{metric}, {prior}", {**theirs, **ours})
    for measure in ("first_order", "total_order"):
        counts = ours.filter(regex=f"count.*{COLUMNS[measure]}").squeeze(axis=1)
        wins, losses = (ours[measure] < counts).sum(), (ours[measure] > counts).sum()
        print(f"{measure} ranks better than counts in {wins} scenarios, and worse in {losses}")


def plot(ours, path):
    paper = published("table2_l1.csv").drop("g_function")
    figure, axes = plt.subplots(
        1, 2, figsize=(7.5, 3.9), layout="constrained", sharex=True, sharey=True
    )
    for ax, short in zip(axes, ("first", "total"), strict=True):
        for prior, table in ours.items():
            label, marker, colour = PRIORS[prior]
            own = table[f"{short}_order"][paper.index]
            ax.loglog(paper[f"{short}_mean"], own, marker, c=colour, ms=4, label=label)
        ax.axline((0.1, 0.1), (1, 1), c="grey", lw=0.8)
        ax.set_title(f"{short} order", fontsize="medium")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(TICKS, map(str, TICKS))
    figure.supxlabel("the paper's L1 error", fontsize="medium")
    axes[0].set_ylabel("L1 error of our posterior mean")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    finished, picture = bs.open_result(sys.argv[1]), sys.argv[2]
    errors(finished, "l1")
    plot(errors(finished, "l1_of_mean"), picture)
    for each in finished["prior"].values:
        ranks(finished, "rank_discrepancy_of_mean", each)
