"""Compiled code is cached where that is possible, and never fails for want of a cache."""

import ast
import os
import runpy
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pytest

import bartsobol_engine
from bartsobol_engine.compiling import code_cache, sources

ENGINE = Path(bartsobol_engine.__file__).parent

SCRIPT = """
import numpy as np
from bartsobol_engine.study.ranks import _count_opposed, discrepancies
assert discrepancies(np.arange(3), np.array([[0, 2, 1]])).tolist() == [2]
print("cached" if _count_opposed.stats.cache_hits else "compiled")
"""
# The two functions have the same bytecode, so numba's keys do not tell them apart.
TWO_KERNELS = """
from bartsobol_engine.compiling.compiler import kernel

def scale(x):
    return 2.5 * x

def stretch(x):
    return 7.5 * x

def use(function, argument, expected):
    compiled = kernel(function)
    assert compiled(argument) == expected
    print("cached" if compiled.stats.cache_hits else "compiled")

def use_all():
    use(scale, 2, 5.0)
    use(scale, 0.5, 1.25)
    use(stretch, 2, 15.0)
"""
ON_A_FULL_DISK = """
import resource
no_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, no_limit[1]))
use(scale, 0.5, 1.25)
use(scale, 0.5, 1.25)
use(scale, 2, 5.0)
resource.setrlimit(resource.RLIMIT_FSIZE, no_limit)
"""


def start(script=SCRIPT, **variables):
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def outcome(process):
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return printed.strip()


@pytest.mark.slow
def test_of_six_cold_processes_one_compiles(tmp_path):
    outcomes = [outcome(each) for each in [start(HOME=tmp_path) for _ in range(6)]]
    assert sorted(outcomes) == ["cached"] * 5 + ["compiled"]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    outcome(start(TWO_KERNELS + "use_all()", NUMBA_CACHE_DIR=folder))
    return folder


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "cache")


def files_of(function, cache):
    return sorted(cache.rglob(f"*{function}-*.nbc"))


def with_zeros(content):
    """Zeros in the machine code, which leave the pickle around it readable."""
    return content[:512] + bytes(512) + content[1024:]


def with_flipped_bit(content):
    return content.replace(struct.pack("d", 2.5), struct.pack("d", 2.75))


def each_file(damage):
    def apply(cache):
        for path in files_of("scale", cache):
            path.write_bytes(damage(path.read_bytes()))

    return apply


def swap_signatures(cache):
    one, other = files_of("scale", cache)
    content = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(content)


def copy_another_kernel(cache):
    for path in files_of("stretch", cache):
        path.with_name(path.name.replace("stretch", "scale")).write_bytes(path.read_bytes())


@pytest.mark.parametrize(
    ("damage", "second"),
    [
        pytest.param(each_file(with_zeros), "compiled", id="zeros"),
        pytest.param(each_file(with_flipped_bit), "compiled", id="flipped bit"),
        pytest.param(each_file(lambda content: content[:-40]), "compiled", id="truncated"),
        pytest.param(each_file(lambda content: b""), "compiled", id="empty"),
        pytest.param(swap_signatures, "compiled", id="swapped"),
        pytest.param(copy_another_kernel, "cached", id="another kernel"),
    ],
)
def test_only_what_is_damaged_is_compiled_again_and_only_once(
    cache, damage, second, monkeypatch, capsys
):
    damage(cache)
    # Each use makes a new kernel, which knows only the files, so no new process is needed.
    (build,) = cache.glob("*/*")
    monkeypatch.setattr(code_cache, "_cache_folder", lambda: build)
    exec(TWO_KERNELS + "use_all(); use_all()", {"__name__": "__main__"})
    found = capsys.readouterr().out.split()
    assert found == ["compiled", second, "cached"] + ["cached"] * 3


def test_a_full_disk_leaves_nothing_that_is_taken_for_code(cache, filled):
    kept = files_of("scale", cache)[0]
    for path in set(cache.rglob("*scale-*")) - {kept}:
        path.unlink()
    script = TWO_KERNELS + ON_A_FULL_DISK + "use_all(); use_all()"
    found = outcome(start(script, NUMBA_CACHE_DIR=cache)).split()
    assert "compiled" in found[3:5]
    assert found[6:] == ["cached"] * 3
    assert len(list(cache.rglob("*"))) == len(list(filled.rglob("*")))


def test_without_a_writable_home_the_temporary_folder_serves(tmp_path):
    runs = [outcome(start(HOME="/dev/null", TMPDIR=tmp_path)) for _ in range(2)]
    assert runs == ["compiled", "cached"]


def test_with_no_writable_folder_at_all_it_compiles():
    nowhere = "import tempfile; tempfile.tempdir = '/dev/null'" + SCRIPT
    assert [outcome(start(nowhere, HOME="/dev/null")) for _ in range(2)] == ["compiled"] * 2


def imports_by_module():
    """Map each module of the engine to the dotted names that it imports, by Python's own parser."""
    imports = {}
    for path in ENGINE.rglob("*.py"):
        if path.stem == "__init__":
            continue
        named = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        imports[".".join(path.relative_to(ENGINE.parent).with_suffix("").parts)] = named
    return imports


def test_the_cache_knows_every_module_that_a_kernel_may_draw_on():
    imports = imports_by_module()
    for module, named in imports.items():
        assert named & set(imports) <= sources.imported_by(module), module
    assert "bartsobol_engine.terms.sides" in sources.imported_by("bartsobol_engine.models")
    # The cache does not read packages, so they may hold only a docstring and the version.
    for path in ENGINE.rglob("__init__.py"):
        statements = ast.parse(path.read_text()).body[1:]
        assert all(ast.unparse(statement).startswith("__version__ =") for statement in statements)


def test_only_one_room_imports_the_compiler():
    for module, named in imports_by_module().items():
        if {name.partition(".")[0] for name in named} & {"numba", "llvmlite"}:
            assert module.startswith("bartsobol_engine.compiling.")


@pytest.mark.parametrize(
    ("edited", "is_stale"),
    [
        ("soft/sampler/chain.py", True),
        ("soft/sampler/factor.py", True),
        ("sampling/variates.py", True),
        ("compiling/compiler.py", True),
        ("hard/sampler/moves.py", False),
    ],
)
def test_code_is_stale_just_when_something_that_it_imports_changes(edited, is_stale, tmp_path):
    copy = shutil.copytree(ENGINE, tmp_path / ENGINE.name, ignore=shutil.ignore_patterns("*.pyc"))
    with (copy / edited).open("a") as file:
        file.write("EDITED = True\n")
    digest_in_copy = runpy.run_path(copy / "compiling" / "sources.py")["source_digest"]
    module = "bartsobol_engine.soft.sampler.chain"
    assert (digest_in_copy(module) != sources.source_digest(module)) == is_stale


def test_an_engine_without_source_files_is_not_cached(tmp_path):
    """Every release would have the same digests, and so load the code of the last."""
    archive = shutil.make_archive(tmp_path / "engine", "zip", ENGINE.parent, ENGINE.name)
    assert outcome(start(PYTHONPATH=archive, NUMBA_CACHE_DIR=tmp_path)) == "compiled"
    assert not list(tmp_path.rglob("*.nbc"))
