"""An effector that moves only on fresh, sound positions, and has limits of its own.

python effector.py [UPDATES]
"""

import sys

import numpy as np

from spikeband_clients import Feed

LOW, HIGH = 0.05, 0.95
LARGEST_STEP = 0.1  # a bin
SILENCE_S = 0.25


def move_to(position: np.ndarray) -> None:
    print("move", *position.round(4), flush=True)  # your device goes here


def stop() -> None:
    print("stop", flush=True)


with Feed(endpoint=(*sys.argv[1:], "tcp://127.0.0.1:5571")[0], latest=True) as feed:
    position = np.array(0.5)  # read this from the device
    try:
        while True:
            update = feed.get(SILENCE_S)
            if update and update["quality"] == "ok":
                wanted = np.clip(update["position"], LOW, HIGH)
                move_to(position := position + np.clip(wanted - position, -LARGEST_STEP, LARGEST_STEP))
            else:
                stop()
    finally:
        stop()
