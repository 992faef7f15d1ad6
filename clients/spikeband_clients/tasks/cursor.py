"""A cursor in two dimensions: centre-out, and a grid whose cells are selected (Nuyujukian et al. 2015)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from spikeband.settings import Settings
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


def cell_at(position: list[float], side: int) -> int:
    """Of a grid with so many cells each way, numbered row by row from the bottom left."""
    column, row = (min(int(each * side), side - 1) for each in position)
    return row * side + column


def centre_of(cell: int, side: int) -> list[float]:
    return [(cell % side + 0.5) / side, (cell // side + 0.5) / side]


class Grid(TaskPlugin):
    """Any cell can be selected, by dwelling on it or by a click."""

    about = "A cursor selects cells of a grid by resting on them: under hand control, a Kalman filter, and then ReFIT."
    instruction = "Rest the cursor on the marked cell"
    shows_hand = False
    dimensions = 2

    def instruction_for(self, settings: Settings) -> str:
        return "Click on the marked cell" if CursorSettings.of(settings).select == "click" else self.instruction

    def trial(self, screen: Screen) -> dict[str, Any]:
        own = CursorSettings.of(screen.settings)
        side, screen.hold_s = own.grid, own.dwell_s if own.select == "dwell" else 0.0
        wanted = (cell_at(screen.home, side) + int(screen.rng.integers(1, side**2))) % side**2
        target, radius = centre_of(wanted, side), 0.5 / side
        scene = [
            {"shape": "grid", "cells": side},
            {"shape": "square", "at": target, "radius": radius, "is_target": True},
        ]
        show = partial(screen.show, target=target, radius=radius, scene=scene)
        cell = _dwelt_on(screen, show, side) if own.select == "dwell" else _clicked(screen, show, side, wanted)
        if cell is None:
            return {"outcome": "timeout", "choices": side**2}
        return {"outcome": "success" if cell == wanted else "wrong", "choices": side**2}


def _dwelt_on(screen: Screen, show: Callable[..., None], side: int) -> int | None:
    """The cell in which a trial begins counts only once the cursor has left it."""
    cell, entered = cell_at(screen.position, side), math.inf
    while screen.t < screen.timeout_s:
        dwelt = max(0.0, screen.t - entered) / screen.hold_s
        show("dwell" if dwelt else "reach", hold=dwelt)
        if cell_at(screen.position, side) != cell:
            cell, entered = cell_at(screen.position, side), screen.t
        if screen.t - entered >= screen.hold_s - 1e-9:
            return cell
    return None


def _clicked(screen: Screen, show: Callable[..., None], side: int, wanted: int) -> int | None:
    while screen.t < screen.timeout_s:
        show("reach", selects=True, press=cell_at(screen.position, side) == wanted)
        if screen.has_clicked:
            return cell_at(screen.position, side)
    return None


class Cursor(CentreOut):
    about = "The centre-out protocol, and then a block of the grid task."
