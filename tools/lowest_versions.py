"""Print a pin for the lowest version that pyproject.toml allows of each dependency, those of the extras included."""

import tomllib
from pathlib import Path


def pins():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra, own in project["optional-dependencies"].items():
        if extra != "dev":
            requirements += own
    for requirement in requirements:
        if ">=" not in requirement:
            raise ValueError(f"{requirement} states no lowest version.")
        yield requirement.replace(">=", "==")


if __name__ == "__main__":
    print(*pins(), sep="\n")
