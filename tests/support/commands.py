"""Run the command line as a user does."""

import builtins
import contextlib
import gc
import io
import itertools
import os
import re
import subprocess
import sys
import warnings
from unittest import mock

from bartsobol.cli import main, terminal
from bartsobol_engine.errors import BartsobolWarning

COMMAND = [sys.executable, "-m", "bartsobol"]
# A command that connects to a scheduler or starts processes gets an interpreter of its own.
_OWN_PROCESS = {"--scheduler", "--scheduler-file", "--workers"}


def run(*arguments, env=None, cwd=None):
    """Run a command. The warnings that it prints count against the test, as Python's do."""
    arguments = list(map(str, arguments))
    if env is None and not _OWN_PROCESS.intersection(arguments):
        done = _run_here(arguments, cwd)
    else:
        done = _run_apart(arguments, env, cwd)
    # A warning that is not ours is printed with the name of its category.
    for name, text in re.findall(r"^Warning: (?:(\w+Warning): )?(.*)", done.stderr, re.MULTILINE):
        category = getattr(builtins, name, Warning) if name else BartsobolWarning
        warnings.warn(text, category, stacklevel=2)
    return done


def _run_apart(arguments, env, cwd):
    options = {"capture_output": True, "text": True, "cwd": cwd, "timeout": 300}
    return subprocess.run([*COMMAND, *arguments], env=os.environ | (env or {}), **options)


def _run_here(arguments, cwd):
    """Call the program's own entry point, which spares the seconds that imports take."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        mock.patch.multiple(sys, argv=["bartsobol", *arguments], stdout=out, stderr=err),
        mock.patch.multiple(gc, set_threshold=mock.DEFAULT, freeze=mock.DEFAULT),
        mock.patch.object(terminal, "_warned", set()),
        # Ours must reach the terminal. The test's filters still hold for any other.
        warnings.catch_warnings(action="always", category=BartsobolWarning),
        contextlib.chdir(cwd or "."),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    printed = (each.buffer.getvalue().decode() for each in (out, err))
    return subprocess.CompletedProcess(arguments, code, *printed)


def succeed(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


def refuse(*arguments, **options):
    """Return the message of a command that must fail briefly."""
    done = run(*arguments, **options)
    assert done.returncode == 1, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    message = done.stderr.splitlines()[-1]
    assert message.startswith("Error: ")
    return message


def snapshot(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def interrupted_at(call, function):
    """Wrap a function so that Ctrl-C comes in place of its nth call."""
    calls = itertools.count(1)

    def wrapped(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        return function(*arguments)

    return wrapped
