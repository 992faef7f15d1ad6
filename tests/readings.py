"""What a reader makes of a file."""

import numpy as np
import pytest

from spikeband import SpikebandError
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording


def read(path, track=0, **choices):
    """Each sample's number, and the samples in µV."""
    blocks = list(open_recording(path, Choices(**choices)).epochs[0][track].blocks(0.01))
    numbers = np.concatenate([each.first_sample + np.arange(len(each.samples)) for each in blocks])
    return numbers, np.concatenate([each.samples * each.format.scale for each in blocks])


def assert_reads(path, numbers, microvolts, **choices):
    found_numbers, found = read(path, **choices)
    np.testing.assert_array_equal(found_numbers, numbers)
    np.testing.assert_allclose(found, microvolts, rtol=1e-6)


def table_in(path, **choices):
    return open_recording(path, Choices(**choices)).table()


def refusal(path, **choices):
    with pytest.raises(SpikebandError) as caught:
        open_recording(path, Choices(**choices))
    return str(caught.value)
