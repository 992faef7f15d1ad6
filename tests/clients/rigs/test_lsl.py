"""liblsl searches the network, so it runs only in a private namespace that has nothing but loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rig import TIMEOUT_S

pytestmark = pytest.mark.slow

SETTINGS = """[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
AddressesOverride = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
TTLOverride = 0
[lab]
KnownPeers = {127.0.0.1}
SessionID = bci-test
"""
ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.mark.parametrize("scenario", ["samples_in", "positions_out", "first_day"])
def test_lsl(tmp_path, scenario):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("no private network namespace can be made here")
    (tmp_path / "lsl_api.cfg").write_text(SETTINGS)
    command = [*ISOLATED, sys.executable, Path(__file__).parents[2] / "lsl_scenarios.py", scenario, tmp_path]
    environment = os.environ | {"LSLAPICFG": str(tmp_path / "lsl_api.cfg")}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=3 * TIMEOUT_S)
    assert result.returncode == 0, result.stderr
