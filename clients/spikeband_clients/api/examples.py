"""Where the example settings, protocols and recording are, which `spikeband init` writes out."""

from pathlib import Path

FOLDERS = ("configs", "protocols", "replay_data")
_PACKAGE = Path(__file__).parents[1]
# setup.py copies the folders into a wheel. An editable install has them in its checkout.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parents[1]
