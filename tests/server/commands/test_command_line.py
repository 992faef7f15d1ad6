import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

from rig import error_of, run, run_json
from spikeband.settings import Settings
from spikeband.settings.files import dotted_keys, load_settings
from spikeband_kernels.accumulator import PATHS

ROOT = Path(__file__).parents[3]
COMMANDS = sorted(metadata.entry_points(group="spikeband.commands").names)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    assert f"spikeband {command}" in run(command, "--help").stdout.partition("Example:")[2]


def test_info_names_the_kernel():
    assert run_json("info")["kernel"] == PATHS[0]


def test_the_server_loads_no_plotting_or_file_format_library():
    code = "import sys, spikeband.commands.serve, spikeband.service.process; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "neo", "pynwb", "h5py", "sklearn", "spikeband_clients", "spikeband_analysis"}


def test_the_clients_start_without_the_signal_library():
    """Importing it takes longer than all the rest."""
    code = "import sys, spikeband_clients.commands.options; print(*sys.modules)"
    assert "scipy.signal" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"features": np.ones((9, 2))}, "lacks bin_s"),
        ({"features": np.ones((9, 2)), "bin_s": 0.05, "position": np.ones((8, 1))}, "position has 8 rows"),
        ({"features": np.ones((9, 2)), "bin_s": 50}, "bin_s must be"),
        ({"features": np.array([["a"]]), "bin_s": 0.05}, "real numbers"),
        ({"features": np.array([[{}]]), "bin_s": 0.05}, "damaged"),
        ({"features": np.ones((9, 2)), "bin_s": 0.05, "version": 99}, "newer spikeband"),
    ],
)
def test_a_bad_table_gets_a_message(tmp_path, arrays, message):
    np.savez(tmp_path / "table.npz", **arrays)
    assert message in error_of("evaluate", tmp_path / "table.npz")


@pytest.mark.parametrize(
    "config",
    sorted((ROOT / "configs").glob("*.toml")) + sorted((ROOT / "replay_data").glob("*.toml")),
    ids=lambda path: path.name,
)
def test_shipped_settings_load(config):
    assert load_settings(config) != Settings()


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "settings.md").read_text("utf-8") + (ROOT / "docs" / "rigs.md").read_text("utf-8")
    assert [key for key in dotted_keys(Settings) if f"`{key}`" not in page] == []


def test_the_list_of_commands_gives_each_ones_own_help_and_imports_none():
    code = "import sys; from spikeband.commands import cli\n"
    code += "cli.main(['--help'], standalone_mode=False); print(*sys.modules)"
    text, _, loaded = subprocess.check_output([sys.executable, "-c", code], text=True).rstrip().rpartition("\n")
    assert not set(loaded.split()) & {"numpy", "zmq", "pydantic", "rich"}
    listed = dict(line.split(maxsplit=1) for line in text.partition("Commands:\n")[2].splitlines())
    assert list(listed) == COMMANDS
    for name, summary in listed.items():
        assert summary.removesuffix("...") in " ".join(run(name, "--help").stdout.split())
