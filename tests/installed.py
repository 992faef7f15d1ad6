"""Packages that child processes find as if pip had installed them."""

import os
import tomllib
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def install(monkeypatch, folder, name, entry_points, source):
    (info := folder / f"{name.replace('-', '_')}-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = (
        f"[{group}]\n" + "".join(f"{key} = {each}\n" for key, each in points.items())
        for group, points in entry_points.items()
    )
    (info / "entry_points.txt").write_text("".join(lines))
    monkeypatch.setenv("PYTHONPATH", f"{folder}{os.pathsep}{source}", prepend=os.pathsep)


def install_example(monkeypatch, folder):
    project = tomllib.loads((EXAMPLES / "plugin" / "pyproject.toml").read_text())["project"]
    install(monkeypatch, folder, project["name"], project["entry-points"], EXAMPLES / "plugin")
