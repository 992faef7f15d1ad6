"""Compiled per-sample and per-bin loops. Internal: use them through `spikeband`."""

__all__: list[str] = []
