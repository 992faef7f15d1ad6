"""Offline work: extraction, evaluation, studies and reports. Its interface is the command line."""

__all__: list[str] = []
