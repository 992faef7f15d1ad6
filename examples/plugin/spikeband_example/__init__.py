"""A decoder, a feature and a task for spikeband."""
