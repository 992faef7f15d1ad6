"""A cursor in two dimensions: centre-out, and a grid whose cells are selected by dwelling (Nuyujukian et al. 2015)."""

import math
from typing import Any

from spikeband_clients.tasks.plugin import Screen, TaskPlugin
from spikeband_clients.tasks.settings import CursorSettings

CENTRE, REACH, DIRECTIONS = [0.5, 0.5], 0.4, 8


class CentreOut(TaskPlugin):
    about = "A cursor goes out to eight targets and back: under hand control, a Kalman filter, and then ReFIT."
    instruction = "Move the cursor into the circle, and hold it there"
    shows_hand = False
    dimensions = 2

    def trial(self, screen: Screen) -> dict[str, Any]:
        target, last = CENTRE, screen.last
        if not last or (last.target == CENTRE and last.outcome == "success"):
            angle = 2 * math.pi * screen.rng.integers(DIRECTIONS) / DIRECTIONS
            target = [round(0.5 + REACH * along(angle), 6) for along in (math.cos, math.sin)]
        scene = [{"shape": "circle", "at": target, "radius": screen.radius, "is_target": True}]
        return {"outcome": screen.reach(target, is_round=True, scene=scene)}


class Grid(TaskPlugin):
    """Any cell can be selected. The one in which a trial begins counts only once the cursor has left it."""

    about = "A cursor selects cells of a grid by resting on them: under hand control, a Kalman filter, and then ReFIT."
    instruction = "Rest the cursor on the marked cell"
    shows_hand = False
    dimensions = 2

    def trial(self, screen: Screen) -> dict[str, Any]:
        own = CursorSettings.of(screen.settings)
        side, screen.hold_s = own.grid, own.dwell_s

        def cell_at(position: list[float]) -> int:
            column, row = (min(int(each * side), side - 1) for each in position)
            return row * side + column

        cell, entered = cell_at(screen.position), math.inf
        wanted = (cell_at(screen.home) + int(screen.rng.integers(1, side**2))) % side**2
        target, radius = [(wanted % side + 0.5) / side, (wanted // side + 0.5) / side], 0.5 / side
        scene = [
            {"shape": "grid", "cells": side},
            {"shape": "square", "at": target, "radius": radius, "is_target": True},
        ]
        while screen.t < screen.timeout_s:
            dwelt = max(0.0, screen.t - entered) / own.dwell_s
            screen.show("dwell" if dwelt else "reach", target, radius=radius, hold=dwelt, scene=scene)
            if cell_at(screen.position) != cell:
                cell, entered = cell_at(screen.position), screen.t
            if screen.t - entered >= own.dwell_s - 1e-9:
                return {"outcome": "success" if cell == wanted else "wrong", "choices": side**2}
        return {"outcome": "timeout", "choices": side**2}


class Cursor(CentreOut):
    about = "The centre-out protocol, and then a block of the grid task."
