import importlib
from types import ModuleType


class SpikebandError(ValueError):
    """Input that cannot be used. The message names the cause and is meant for the user.

    Example:
        >>> try:
        ...     table = Table.load("table.npz")
        ... except SpikebandError as error:
        ...     print(error)
    """


class MissingFileError(SpikebandError, FileNotFoundError):
    """A program may catch it as either."""


class PluginError(SpikebandError):
    """A plug-in raised, overran or gave nonsense in one bin. The server holds the fingers, and goes on."""


def require(module: str, extra: str) -> ModuleType:
    """An optional library, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SpikebandError(f"this needs {module}; install it with: pip install 'spikeband[{extra}]'") from None
