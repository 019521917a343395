"""Each interface spells a remedy in its own way, and neither touches the user's own words."""

import ast
import inspect
import json
import pickle
import re
import string
import warnings

import pytest

import bartsobol as bs
from bartsobol.caveats.wording import WORDS, caveat
from bartsobol.cli.phrasing import as_command
from bartsobol.trust.results import as_attributes, posterior_caveats, recorded_caveats
from bartsobol_engine.errors import InputError, StoreError, warn
from bartsobol_engine.messages import Argument, Either, Message, worded
from bartsobol_storage.access.files import naming
from bartsobol_storage.inputs.header import Caveat, Header
from bartsobol_storage.stores.earlier import read_caveat
from tests.support.commands import refuse, succeed
from tests.support.fits import SHORT_FLAGS, plain
from tests.support.trees import DATA

ROOT = DATA.parents[1]
AWKWARD = "seed=3 or overwrite=True {0}"


def message():
    return worded(
        "{file} has {count:,} of {name!r}. Pass {ignore=names}, {max_draws=} or {also}.",
        file=AWKWARD,
        count=1000,
        name="it's",
        names=["a b", "top=5"],
        also=worded('{model="soft"} and {other}', other=Either("y.loc[x.index]", "a key")),
    )


def test_each_interface_spells_the_remedies_alone():
    start = f'{AWKWARD} has 1,000 of "it\'s". Pass '
    python = "ignore=['a b', 'top=5'], max_draws= or model=\"soft\" and y.loc[x.index]."
    command = "--ignore 'a b' --ignore top=5, --max-draws or --model soft and a key."
    assert message() == start + python
    assert as_command(message()) == start + command


@pytest.mark.parametrize(
    ("argument", "python", "command"),
    [
        (Argument("trees"), "trees=", "--trees"),
        (Argument("overwrite", True), "overwrite=True", "--overwrite"),
        (Argument("order", 3), "order=3", "--order 3"),
        (Argument("model", "soft"), 'model="soft"', "--model soft"),
        (
            Argument("missing", {"y": [-1, ""]}),
            "missing={'y': [-1, '']}",
            "--missing y=-1 --missing y=",
        ),
        (
            Argument("levels", {"f": [...]}, "{'f': [...]}"),
            "levels={'f': [...]}",
            "--levels f=A,B,...",
        ),
    ],
)
def test_an_argument_in_both_interfaces(argument, python, command):
    assert Message(argument) == python
    assert as_command(Message(argument)) == command


def test_a_plain_text_is_never_parsed():
    assert as_command("Pass data= or overwrite=True.") == "Pass data= or overwrite=True."


def test_parts_outlast_joining_and_the_name_of_a_file():
    with pytest.raises(InputError) as caught, naming("top=5"), naming("data="):
        raise InputError("pass " + worded("{data=}") + " or seed=3.")
    assert str(caught.value) == "data=: pass data= or seed=3."
    assert as_command(str(caught.value)) == "data=: pass --data or seed=3."


def test_laws_are_spelt_as_a_file():
    laws = Argument("inputs", {"a": {"distribution": "norm", "loc": 1.5}, "b c": "empirical"})
    assert as_command(worded("{laws}", laws=laws)) == (
        '--inputs laws.toml, with the lines `a = {distribution = "norm", loc = 1.5}` and '
        '`"b c" = "empirical"` in it'
    )


@pytest.mark.parametrize("kind", [InputError, StoreError])
def test_an_error_keeps_its_parts_on_the_way_from_a_worker(kind):
    arrived = pickle.loads(pickle.dumps(kind(message())))
    assert as_command(str(arrived)) == as_command(message())


def test_a_warning_keeps_its_parts():
    with warnings.catch_warnings(record=True, action="always") as heard:
        warn(message())
    assert as_command(str(heard[0].message)) == as_command(message())


def through_a_header(stored):
    fields = json.loads(json.dumps(Header((), "", caveats=(stored,)).to_json()))
    return fields["caveats"][0], Header.from_json(fields).caveats[0]


def through_a_result(stored):
    attrs = as_attributes([stored])
    record = json.loads(attrs["warnings"])[0]
    assert list(record)[:3] == ["code", "inputs", "text"]
    return list(record.values()), recorded_caveats(attrs)[0]


@pytest.mark.parametrize("through", [through_a_header, through_a_result])
@pytest.mark.parametrize("text", [message(), "data= is the name of a file."])
def test_a_stored_warning_keeps_its_parts_after_what_earlier_releases_read(through, text):
    fields, arrived = through(Caveat("code", ("a",), text))
    assert fields[:3] == ["code", ["a"], text]
    assert arrived == ("code", ("a",), text)
    assert as_command(arrived.text) == as_command(text)


@pytest.mark.tolerates("constant_input")
def test_a_store_gives_the_command_a_remedy_that_no_parser_could_find(tmp_path):
    name = "it's data= or ignore=['a']"
    plain().assign(**{name: 1.0}).to_csv(tmp_path / "runs.csv", index=False)
    succeed("fit", "runs.csv", "--response", "y", *SHORT_FLAGS, "-o", "fit", cwd=tmp_path)
    succeed("analyze", "fit", "-o", "result", cwd=tmp_path)
    printed = json.loads(succeed("summary", "result", "--json", cwd=tmp_path).stdout)
    assert as_command(caveat("constant_input", [name]).text) in printed["warnings"]
    stored = json.loads(bs.open_result(tmp_path / "result").attrs["warnings"])
    assert {"name": "ignore", "value": [name], "source": ""} in stored[0]["parts"]


def released(text):
    """Read a warning that an earlier release stored without parts."""
    arrived = read_caveat(["code", [], text]).text
    assert arrived == text
    return arrived


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("pass missing=[-999, 'no run'].", "pass --missing -999 --missing 'no run'."),
        ('pass together="auto" and sparse=True.', "pass --together auto and --sparse."),
        ("Raise burn=, or thin=.", "Raise --burn, or --thin."),
        ("'my data=3' isn't in data=, so", "'my data=3' isn't in --data, so"),
        ("""ignore=["it's [m]"].""", """--ignore 'it'"'"'s [m]'."""),
        (
            'inputs={"a}.b": "empirical"}',
            '--inputs laws.toml, with the line `"a}.b" = "empirical"` in it',
        ),
        (
            'set inputs={"a": scipy.stats.norm(loc=-1, scale=1e+03)}.',
            'set --inputs laws.toml, with the line `a = {distribution = "norm", loc = -1, '
            "scale = 1000.0}` in it.",
        ),
    ],
)
def test_a_released_warning_in_the_words_of_the_command(python, command):
    assert as_command(released(python)) == command


@pytest.mark.parametrize("code", WORDS)
def test_every_warning_is_spelt_the_same_if_it_was_stored_as_bare_text(code):
    fields = {field for _, field, _, _ in string.Formatter().parse(WORDS[code]) if field}
    facts = {field: 1.0 for field in fields if not field.startswith("with_") and "=" not in field}
    text = caveat(code, ["a", "b"], markers={"a": [""]}, **facts).text
    assert as_command(released(json.loads(json.dumps(text)))) == as_command(text)


def test_format_1_keeps_its_flags_for_its_identity_and_shows_none():
    stored = read_caveat("Check that data= (--data) is right, or use --ignore.")
    assert stored.text == "Check that data= (--data) is right, or use --ignore."
    (shown,) = posterior_caveats(Header((), "", caveats=(stored,)))
    assert shown.text == "Check that data= is right, or use ignore=."
    assert as_command(shown.text) == "Check that --data is right, or use --ignore."


@pytest.mark.parametrize(
    "text",
    [
        "seed=3/runs.csv does not exist.",
        "top=5.csv is not UTF-8.",
        "data=3/runs.csv does not exist.",
        "data=old: it has no rows.",
        "It has the levels ('a seed=3 b', ['c top=1 d']).",
    ],
)
def test_a_stored_text_keeps_the_users_words(text):
    assert as_command(released(f"{text} Pass missing=[-1].")) == f"{text} Pass --missing -1."


@pytest.mark.parametrize("path", ["seed=3/runs.csv", "seed=3", "my out= b.csv", "use=['a']"])
def test_a_path_is_given_back_as_it_was_typed(tmp_path, path):
    assert f" {path} does not exist" in refuse("analyze", path, cwd=tmp_path)
    fit = DATA / "openbt_friedman" / "posterior.obt"
    assert f" {path} does not exist" in refuse("analyze", fit, f"--inputs={path}", cwd=tmp_path)


def test_a_remedy_beside_such_a_path_is_still_a_flag(tmp_path):
    command = ["analyze", DATA / "openbt_friedman" / "posterior.obt", "-o", "overwrite=True"]
    succeed(*command, cwd=tmp_path)
    said = refuse(*command, "--top=1", cwd=tmp_path)
    assert "overwrite=True holds a result" in said
    assert said.endswith("or pass --overwrite.")


PYTHON_ADVICE = re.compile(
    r"\bbs\.\w|\bbartsobol\.[a-z]|\bscipy\.stats\.\w|\bxgboost\.Booster|\bin Python\b"
    r"|\b(DataFrame|DataArray|dtype|value_counts)\b|\.(i?sel|loc|toarray|astype)[(\[]"
)


def our_arguments():
    public = [getattr(bs, name) for name in bs.__all__]
    public += [getattr(bs.plot, name) for name in bs.plot.__all__]
    public += vars(bs.Posterior).values()
    functions = filter(inspect.isfunction, public)
    return {name for function in functions for name in inspect.signature(function).parameters}


def called(node):
    """Return the name of what a node calls, or nothing if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def is_message(node):
    """Say whether an expression plainly gives a `Message`."""
    if isinstance(node, ast.BinOp):
        return is_message(node.left) or is_message(node.right)
    if isinstance(node, ast.IfExp):
        return is_message(node.body) or is_message(node.orelse)
    return called(node) in ("worded", "Message")


def message_names(statements):
    """Return the names to which these statements give a `Message`."""
    names = set()
    for node in statements:
        if isinstance(node, ast.Assign | ast.AugAssign) and is_message(node.value):
            names.update(map(ast.unparse, getattr(node, "targets", None) or [node.target]))
    return names


def plain_texts(node, templates):
    """Yield each string under a node that no interface would respell, with its line.

    Any string may reach an error by way of a name, so only docstrings and patterns are left out.
    """
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    is_spelt = called(node) in ("Argument", "Either", "python_only")
    if is_docstring or is_spelt or called(node).startswith("re."):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        text = node.value
        if text in templates:
            text = "".join(piece for piece, *_ in string.Formatter().parse(text))
        yield node.lineno, text
    for child in ast.iter_child_nodes(node):
        yield from plain_texts(child, templates)


def templates_in(tree):
    """Return the strings that a module gives to `worded`, in place or by name."""
    given = [node.args[0] for node in ast.walk(tree) if called(node) == "worded"]
    names = {node.id for node in given if isinstance(node, ast.Name)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in names:
            given.append(node.value)
    return {node.value for node in given if isinstance(node, ast.Constant)}


def offences(tree, arguments, shared_messages=frozenset()):
    """List, with their lines, the remedies in a module that the command line could not spell."""
    argument = re.compile(rf"(?<![\w.-])({'|'.join(arguments)})=(?!=)")
    faults = []
    for line, text in plain_texts(tree, templates_in(tree) | set(WORDS.values())):
        if argument.search(text) or (" " in text and PYTHON_ADVICE.search(text)):
            faults.append((line, text))
    constants = message_names(tree.body) | shared_messages
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    for scope in [tree, *functions]:
        messages = constants if scope is tree else message_names(ast.walk(scope))
        for node in ast.walk(scope):
            is_field = isinstance(node, ast.FormattedValue)
            if is_field and (is_message(node.value) or ast.unparse(node.value) in messages):
                faults.append((node.lineno, f"an f-string flattens {ast.unparse(node.value)}"))
    return faults


def test_every_remedy_in_the_source_is_data():
    paths = [
        path for top in ("engine", "storage", "workflows") for path in (ROOT / top).rglob("*.py")
    ]
    # The help of the options is in the command's own words.
    paths.remove(ROOT / "workflows" / "bartsobol" / "cli" / "options.py")
    trees = {path: ast.parse(path.read_text("utf-8")) for path in sorted(paths)}
    constants = {name for tree in trees.values() for name in message_names(tree.body)}
    shared = {name for name in constants if not name.startswith("_")}
    arguments = our_arguments()
    faults = [
        f"{path.relative_to(ROOT)}:{line}: {text}"
        for path, tree in trees.items()
        for line, text in offences(tree, arguments, shared)
    ]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("source", "is_sound"),
    [
        ('raise InputError("Pass data=.")', False),
        ('warn(f"Leave it out with ignore={names}.")', False),
        ('REMEDY = "Use bs.overall(result)."', False),
        ('raise InputError("Pass {data=}.")', False),
        ('raise InputError(worded("Pass {data=} or out=."))', False),
        ('HOW = worded("{data=}")\ndef f(): warn(f"Pass {HOW}.")', False),
        ('def f():\n how = worded("{data=}")\n warn(f"Pass {how}.")', False),
        ('warn(f"{name}: " + worded("pass {data=} or {ignore=names}.", names=names))', True),
        ('warn(Message("Use ", Either("bs.fit(x, y)", "--response")))', True),
        ('warn("Fit again with keeptrees=TRUE.")', True),
    ],
)
def test_the_search_of_the_source_tells_data_from_text(source, is_sound):
    assert (not offences(ast.parse(source), our_arguments())) == is_sound
