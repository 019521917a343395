"""Run the command line as a user does."""

import itertools
import os
import subprocess
import sys

COMMAND = [sys.executable, "-m", "bartsobol"]


def run(*arguments, env=None, cwd=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=300,
    )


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
