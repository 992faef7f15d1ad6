import numpy as np

ANY_NUMBER: bytes
FIRST_SAMPLE: bytes

def are_alike(headers: list[bytes], patterns: list[bytes], first_sample: bytes) -> bool:
    """Whether each header is its pattern, with digits for each `ANY_NUMBER` and these for `FIRST_SAMPLE`."""

def fill(samples: np.ndarray, payloads: list[bytes], columns: list[int]) -> None:
    """Copy each channel's float32 payload into its column of (samples, channels)."""
