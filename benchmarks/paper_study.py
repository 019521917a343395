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
    "default": ("default prior", "o", "#0072B2"),
    "dirichlet": ("Dirichlet prior", "^", "#D55E00"),
}
TICKS = [0.05, 0.1, 0.2, 0.5, 1]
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
    return ours


def ranks(study, metric):
    paper, ours = published("table3_ranks.csv"), measured(study, metric, "default")
    theirs = paper.filter(regex="_mean").add_prefix("paper_")
    by_function(metric, {**theirs, **ours})
    for measure in ("first_order", "total_order"):
        counts = ours.filter(regex=f"count.*{COLUMNS[measure]}").squeeze(axis=1)
        wins, losses = (ours[measure] < counts).sum(), (ours[measure] > counts).sum()
        print(f"{measure} ranks better than counts in {wins} scenarios, and worse in {losses}")


def plot(by_scoring, path):
    paper = published("table2_l1.csv").drop("g_function")
    figure, axes = plt.subplots(
        2, 2, figsize=(7.5, 7), layout="constrained", sharex=True, sharey=True
    )
    for panels, (scoring, ours) in zip(axes, by_scoring.items(), strict=True):
        for ax, short in zip(panels, ("first", "total"), strict=True):
            for prior, (label, marker, colour) in PRIORS.items():
                own = ours[prior][f"{short}_order"][paper.index]
                ax.loglog(paper[f"{short}_mean"], own, marker, c=colour, ms=4, label=label)
            ax.axline((0.1, 0.1), (1, 1), c="grey", lw=0.8)
            ax.set_title(f"{short} order, {scoring}", fontsize="medium")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_ticks(TICKS, map(str, TICKS))
    figure.supxlabel("the paper's L1 error", fontsize="medium")
    figure.supylabel("our L1 error", fontsize="medium")
    axes[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    finished = bs.open_result(sys.argv[1])
    scorings = {"averaged over draws": "l1", "of the posterior mean": "l1_of_mean"}
    plot({name: errors(finished, metric) for name, metric in scorings.items()}, sys.argv[2])
    for metric in ("rank_discrepancy", "rank_discrepancy_of_mean"):
        ranks(finished, metric)
