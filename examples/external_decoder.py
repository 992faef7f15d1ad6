"""A decoder in a process of your own. Choose `mine` on the console once this runs.

python external_decoder.py TABLE.npz [UPDATES CONTROL]
"""

import sys

import numpy as np

from spikeband import Table
from spikeband_clients import drive

path, updates, control = (*sys.argv[1:], "tcp://127.0.0.1:5571", "tcp://127.0.0.1:5572")[:3]
table = Table.load(path)
velocity, mean = table.velocity() / table.bin_s, table.features.mean(axis=0)
is_known = np.isfinite(velocity).all(axis=1)
weights = np.linalg.lstsq(table.features[is_known] - mean, velocity[is_known], rcond=None)[0]

drive("mine", lambda features: (features - mean) @ weights, updates=updates, control=control)
