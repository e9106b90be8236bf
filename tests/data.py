"""Finds the public data sets, which are not part of the project."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("TTCG_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def data_file(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is absent: set TTCG_TEST_DATA to the folder that holds it")
    return path
