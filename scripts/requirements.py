"""Print the requirements of the package and of one of its extras, for `pip install -r`."""

import sys
from pathlib import Path

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]


def requirements(extra: str) -> list[str]:
    found = []
    for requirement in PROJECT["optional-dependencies"][extra]:
        name, _, included = requirement.rstrip("]").partition("[")
        if name == PROJECT["name"]:
            found += [line for other in included.split(",") for line in requirements(other)]
        else:
            found.append(requirement)
    return found


if __name__ == "__main__":
    print("\n".join(PROJECT["dependencies"] + requirements(sys.argv[1])))
