"""Print what users install, and what tests need, at the lower bounds that pyproject.toml gives."""

import sys
import tomllib
from pathlib import Path

# The quick tests use none of these. Every other extra is included.
_LEFT_OUT = {"bench", "learners", "lint", "samplers"}


def oldest_requirements(pyproject: Path) -> list[str]:
    """Return each requirement with its lower bound as its only version. Refuse one with none."""
    project = tomllib.loads(pyproject.read_text())["project"]
    requirements = list(project["dependencies"])
    for name, extra in project["optional-dependencies"].items():
        if name not in _LEFT_OUT:
            requirements += [each for each in extra if not each.startswith(project["name"] + "[")]
    if unbounded := [each for each in requirements if ">=" not in each.partition(";")[0]]:
        sys.exit(f"Give {', '.join(unbounded)} a lower bound in {pyproject}.")
    return [each.replace(">=", "==", 1) for each in requirements]


if __name__ == "__main__":
    print("\n".join(oldest_requirements(Path("pyproject.toml"))))
