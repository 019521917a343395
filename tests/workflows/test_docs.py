"""The code in the README and the tutorial runs, and the example shows what the tutorial says."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer.main
from dask.base import tokenize

import bartsobol as bs
from bartsobol.cli.app import app
from tests.support.commands import succeed
from tests.support.trees import DATA

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Stand in for the top of a clone."""
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.fixture(scope="module")
def finished_fits():
    return {}


@pytest.fixture
def shared_fits(finished_fits, monkeypatch):
    """The tutorial and the example make the same two long fits, so sample each once."""
    fit = bs.fit

    def fit_once(x, y, **options):
        key = tokenize(x.read_bytes() if isinstance(x, Path) else x, y, options)
        if key not in finished_fits:
            finished_fits[key] = fit(x, y, **options)
        return finished_fits[key]

    monkeypatch.setattr(bs, "fit", fit_once)


def commands(page, language):
    lines = "".join(blocks(page, language)).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def run_page(page):
    printed, names = "", {}
    for program, *arguments in commands(page, "sh"):
        if program == "cp":
            Path(Path(arguments[0]).name).write_bytes(Path(arguments[0]).read_bytes())
        elif program == "bartsobol":
            printed += succeed(*arguments).stdout
    for code in blocks(page, "python"):
        exec(code, names)
    return printed, names


def words_and_shares(line):
    """Split a line into its words and its shares, in thousandths."""
    share = r"\d+\.\d+"
    thousandths = [int(each.replace(".", "")) for each in re.findall(share, line)]
    return re.sub(share, "#", line.rstrip()), thousandths


def test_the_readme_runs_and_shows_the_real_summary(folder):
    printed, names = run_page("README.md")
    (shown,) = blocks("README.md", "text")
    real = dict(map(words_and_shares, printed.splitlines()))
    for words, shares in map(words_and_shares, shown.replace("...\n", "").splitlines()):
        # Another processor rounds differently, and its draws may move a share's last digit.
        assert shares == pytest.approx(real[words], abs=1), words
    assert (folder / "report.html").exists()
    assert names["result"].sizes["variable"] == 11


@pytest.mark.slow
@pytest.mark.usefixtures("shared_fits")
def test_the_tutorial_runs(folder):
    _, names = run_page("docs/tutorial.md")
    assert names["ahead"] > 0.99
    assert (folder / "climate.html").exists()


def test_the_how_to_runs(folder):
    _, names = run_page("docs/how-to.md")
    assert names["result"].attrs["warnings"] == names["named"].attrs["warnings"] == "[]"
    assert names["named"]["variable"].values.tolist() == ["u", "v"]
    for name in ("x", "y", "parameters"):
        shutil.copy(DATA / "tables" / f"bare_{name}.txt", f"{name}.txt")
    (command,) = commands("docs/how-to.md", "console")
    assert "first order" in succeed(*command[1:]).stdout


@pytest.mark.slow
def test_the_page_on_plots_runs(folder):
    run_page("docs/plots.md")
    (command,) = commands("docs/plots.md", "console")
    succeed(*command[1:])
    assert "Climate sensitivity accounts for" in (folder / "climate.html").read_text("utf-8")
    assert (folder / "indices.pdf").exists()


@pytest.mark.slow
@pytest.mark.tolerates("chains_disagree", "repeated_chains")
def test_the_example_for_one_machine_runs(folder):
    shutil.copy(DATA / "stochtree_bart" / "train.csv", folder)
    for number in (1, 2):
        shutil.copy(DATA / "stochtree_bart" / "model.json", f"chain-{number}.json")
    assert "verified" in run_page("docs/clusters.md")[0]


def test_commands_that_need_a_cluster_or_minutes_have_real_flags():
    known = typer.main.get_command(app).commands
    lines = [line for page in PAGES for line in commands(page, "console")]
    ours = [arguments for program, *arguments in lines if program == "bartsobol"]
    assert ours
    for name, *arguments in ours:
        assert known[name].make_context(name, arguments).params


def test_the_study_of_a_function_of_ones_own_runs(folder):
    errors = run_page("docs/study.md")[1]["study"]["l1"].sel(measure="total_order")
    assert errors.sel(rows=40).mean() < errors.sel(rows=10).mean()


@pytest.mark.slow
@pytest.mark.usefixtures("shared_fits")
def test_the_example_finds_the_simulators_indices_where_counts_mislead(folder):
    table, opening = runpy.run_path(str(ROOT / "examples" / "climate.py"))["main"](folder)
    for measure in ("first_order", "total_order"):
        assert abs(table[measure, "BART"] - table[measure, "simulator"]).max() < 0.001
    counts, first = (opening[name].mean("draw").values for name in ("split_count", "first_order"))
    assert counts.argmin() == first.argmax() == 2
    assert first[2] == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_page_on_dependent_inputs_runs(folder):
    _, names = run_page("docs/dependence.md")
    assert names["soil"]["variable"].values.tolist() == ["soil", "rain"]
    wind = names["result"].sel(member="wind").mean("draw")
    assert wind["member_total_order"] < 0.001 < 0.2 < wind["member_shapley"]
