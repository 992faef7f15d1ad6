"""From a session to a figure: each block's bit rate, trial by trial.

python session_figure.py SESSION FIGURE.png
"""

import sys

from matplotlib.figure import Figure

from spikeband import Session

with Session(sys.argv[1]) as session:
    trials = [trial for trial in session.trials() if trial.bit_rate is not None]

figure = Figure(figsize=(8, 3), layout="constrained")
axes = figure.subplots()
for block in dict.fromkeys(trial.block for trial in trials):
    times, rates = zip(*((trial.end_t / 60, trial.bit_rate) for trial in trials if trial.block == block), strict=True)
    axes.plot(times, rates, ".", label=block)
axes.set(xlabel="minutes", ylabel="bit/s")
axes.legend()
figure.savefig(sys.argv[2])
