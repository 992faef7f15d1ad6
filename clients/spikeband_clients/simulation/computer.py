"""A computer that the subject uses by itself. Nothing of what it wants there reaches the server."""

from typing import NamedTuple

import numpy as np

from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.cursor import cell_at, centre_of

SIDE = 6  # the screen is a grid of so many buttons each way
THINKING_S = 0.5  # on average, between a click and the next wish
PATIENCE_S = 15.0  # after which it wants another button


class Click(NamedTuple):
    t: float
    button: int
    wanted: int | None  # None while it rested or thought


class Computer:
    def __init__(self, rng: np.random.Generator) -> None:
        self.clicks: list[Click] = []
        self.is_resting = False
        self._rng = rng
        self._wanted: int | None = None
        self._until = 0.0  # when the thinking or the patience is over

    def under(self, view: View, t: float) -> View:
        """The view, with the button that the subject wants as its target."""
        here = cell_at(view.position, SIDE)
        if view.has_clicked:
            self.clicks.append(Click(t, here, self._wanted))
        if self.is_resting or (view.has_clicked and here == self._wanted):
            self._wanted, self._until = None, t + self._rng.exponential(THINKING_S)
        elif t >= self._until:
            self._wanted, self._until = (here + int(self._rng.integers(1, SIDE**2))) % SIDE**2, t + PATIENCE_S
        if self._wanted is None:
            return view
        return view._replace(target=centre_of(self._wanted, SIDE), radius=0.5 / SIDE, selects=True)

    def net_clicks(self, start_s: float, end_s: float) -> int:
        """The right ones less the wrong ones."""
        return sum(1 if each.button == each.wanted else -1 for each in self.clicks if start_s <= each.t < end_s)
