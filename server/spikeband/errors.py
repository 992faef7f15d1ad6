class SpikebandError(ValueError):
    """Input that cannot be used. The message names the cause and is meant for the user."""
