import numpy as np

def subtract_average(rows: np.ndarray, out: np.ndarray, peaks: np.ndarray, array_channels: int) -> None:
    """Write each sample, less the mean of its array's finite samples, to the first rows of `out`.

    Each run of `array_channels` columns is one array. `peaks` keeps each channel's largest magnitude.
    """
