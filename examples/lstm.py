"""An LSTM in PyTorch from end to end, on the simulated subject: train, export, import, run, and refit.

python lstm.py            # all of that, in this process
python lstm.py --live     # as an external decoder of a running server, which "Update decoder" trains
"""

import copy
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spikeband import Decoder, Labels, Table, import_model
from spikeband_analysis import SimulatedSession, simulate
from spikeband_clients import Bin, drive

UNITS, STRETCH_BINS, BATCH = 128, 40, 64
EPOCHS = 60  # with many more it learns the trials by heart, and fails in closed loop
SETTLING_BINS = 10  # at the start of each stretch, in which the state is still filling


class Lstm(torch.nn.Module):  # type: ignore[misc, unused-ignore]
    """One bin's z-scores and the state in; the velocity a second and the next state out. That is what ONNX gets."""

    def __init__(self, features: int, fingers: int) -> None:
        super().__init__()
        self.lstm, self.readout = torch.nn.LSTM(features, UNITS), torch.nn.Linear(UNITS, fingers)

    def forward(self, z_scores: Any, hidden: Any, cell: Any) -> tuple[Any, Any, Any]:
        output, (hidden, cell) = self.lstm(z_scores[None], (hidden, cell))
        return self.readout(output[0]), hidden, cell

    def run(self, z_scores: Any) -> Any:
        """Whole stretches of (bins, stretches, features), each from a state of zeros."""
        return self.readout(self.lstm(z_scores)[0])


def z_scored(features: np.ndarray, by: np.ndarray) -> Any:
    sd = by.std(axis=0, dtype=float)
    return torch.tensor((features - by.mean(axis=0, dtype=float)) / np.where(sd > 0, sd, np.inf), dtype=torch.float32)


def trained(labels: Labels, earlier: Lstm | None = None) -> Lstm:
    """A new network, or a copy of an earlier one that has gone on learning."""
    torch.manual_seed(0)
    model = copy.deepcopy(earlier) if earlier else Lstm(labels.features.shape[1], labels.velocity.shape[1])
    inputs, wanted = z_scored(labels.features, labels.features), torch.tensor(labels.velocity, dtype=torch.float32)
    steps = max(EPOCHS * len(inputs) // (BATCH * STRETCH_BINS), 20)
    optimiser = torch.optim.AdamW(model.parameters(), lr=3e-3, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        rows = torch.arange(STRETCH_BINS)[:, None] + torch.randint(len(inputs) - STRETCH_BINS, (BATCH,))
        # Noise in each bin, and an offset for each stretch, keep it from learning the trials by heart.
        noisy = inputs[rows] + 0.5 * torch.randn_like(inputs[rows]) + 0.2 * torch.randn_like(inputs[rows[0]])
        loss = (model.run(noisy) - wanted[rows])[SETTLING_BINS:].square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return model.eval()


def imported(model: Lstm, labels: Labels) -> Decoder:
    """What `spikeband import-model` does, after the export."""
    example = torch.zeros(1, labels.features.shape[1]), torch.zeros(1, 1, UNITS), torch.zeros(1, 1, UNITS)
    with tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(model, example, path := Path(folder, "lstm.onnx"), external_data=False, verbose=False)
        return import_model(path, Table(labels.features, labels.bin_s, labels.position))


def block(settings: dict[str, Any], decoder: Decoder | None, trials: int, seed: int = 0) -> SimulatedSession:
    """Random targets, since a recurrent network would learn a few fixed ones by heart. One seed is one array."""
    with tempfile.TemporaryDirectory() as folder:
        (protocol := Path(folder, "block.toml")).write_text(f'[[step]]\nblock = "trials"\ntrials = {trials}')
        return simulate(settings | {"task.style": "random"}, seed, protocol=protocol, decoder=decoder)


def day(settings: dict[str, Any], seed: int = 0) -> dict[str, float]:
    """The bit rates before and after the refit, and how far the imported network is from PyTorch's."""
    with block(settings, None, 200, seed) as session:
        by_hand = session.labels()
    model = trained(by_hand)
    decoder = imported(model, by_hand)
    own = model.run(z_scored(by_hand.features, by_hand.features)[:, None])[:, 0].detach().numpy()
    found = {"difference": float(np.abs(decoder.decode(by_hand.features, guard=False)[1] - own).max())}
    with block(settings, decoder, 150, seed) as session:
        meant, found["first"] = session.labels(), session.trials_frame().bit_rate.mean()
    with block(settings, imported(trained(meant, model), meant), 100, seed) as session:
        return found | {"refitted": session.trials_frame().bit_rate.mean()}


class LiveLstm:
    """For `drive`. It stands still until its first training."""

    def __init__(self, fingers: int = 2) -> None:
        self._fingers = fingers
        self._trained: tuple[Lstm, np.ndarray, np.ndarray] | None = None  # with the features' mean and SD
        self.reset()

    def reset(self) -> None:
        self._state = [torch.zeros(1, 1, UNITS)] * 2

    def step(self, bin: Bin) -> np.ndarray:
        if self._trained is None:
            return np.zeros(self._fingers)
        model, mean, sd = self._trained
        with torch.no_grad():
            velocity, *self._state = model(torch.tensor((bin.features - mean) / sd)[None], *self._state)
        return velocity[0].numpy()

    def fit(self, labels: Labels) -> None:
        """`step` goes on with the old network until the last line."""
        model, sd = trained(labels, self._trained[0] if self._trained else None), labels.features.std(axis=0)
        self._trained = model, labels.features.mean(axis=0), np.where(sd > 0, sd, np.float32("inf"))


if __name__ == "__main__":
    torch.set_num_threads(1)
    if "--live" in sys.argv:
        drive("lstm", LiveLstm())
    else:
        result = day({"subject.kind": "features"})
        print("The imported network differs from PyTorch's by {difference:.1g} at most.".format(**result))
        print("Simulated: {first:.2f} bit/s from hand control, and {refitted:.2f} after the refit.".format(**result))
