"""Moves, clicks and drags this computer's own pointer, through pynput."""

import re
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

from spikeband.errors import SpikebandError
from spikeband.protocol.quality import Flag, Quality
from spikeband_clients.api.feed import Feed
from spikeband_clients.rigs.outputs import updates

CORNER = 0.02  # of the range. A click so near to the top left corner is for this bridge, and not for a program
DOUBLE_S = 4.0  # resuming takes two clicks within this time, since one may be false
FAR = 32_000  # pixels. A pointer that is sent there stops at the screen's edge
PAUSED = "the person has paused the pointer. Two clicks in the top left corner resume it"


class Area(NamedTuple):
    """In pixels, from the top left."""

    width: int
    height: int
    left: int = 0
    top: int = 0

    @classmethod
    def parsed(cls, text: str) -> "Area":
        found = re.fullmatch(r"([1-9]\d{0,3})\s*[x×X]\s*([1-9]\d{0,3})(?:([+-]\d{1,4})([+-]\d{1,4}))?", text.strip())
        if not found:
            raise SpikebandError(f"--screen {text!r} should be like 1920x1080, or 1920x1080+1920+0 for a second screen")
        return cls(*(int(each or 0) for each in found.groups()))

    def pixel(self, position: list[float]) -> tuple[int, int]:
        """A position's second value counts upward, as on the subject's screen."""
        x, y = (min(max(each, 0.0), 1.0) for each in position[:2])
        return self.left + round(x * (self.width - 1)), self.top + round((1 - y) * (self.height - 1))


class Pointer:
    """Its methods do nothing that is done already."""

    def __init__(self, area: Area | None) -> None:
        """Without an `area`, the whole screen."""
        try:
            from pynput import mouse
        except ModuleNotFoundError:
            raise SpikebandError("this needs the package pynput: pip install 'spikeband[pointer]'") from None
        except ImportError:
            raise SpikebandError(
                "there is no screen to move a pointer on. On Linux it needs X11, and DISPLAY"
            ) from None
        self._mouse, self._button = mouse.Controller(), mouse.Button.left
        self._mouse.release(self._button)  # a bridge that was killed may have left it down
        self._is_down, self._pixel = False, (-1, -1)
        self.area = area or self._whole_screen()

    def _whole_screen(self) -> Area:
        before, self._mouse.position = self._mouse.position, (FAR, FAR)
        (right, bottom), self._mouse.position = self._mouse.position, before
        if not (0 < right < FAR and 0 < bottom < FAR):
            raise SpikebandError("the screen's size cannot be found; give it, as in --screen 1920x1080")
        return Area(int(right) + 1, int(bottom) + 1)

    def move_to(self, position: list[float]) -> None:
        if (pixel := self.area.pixel(position)) != self._pixel:
            self._mouse.position = self._pixel = pixel

    def press(self, position: list[float]) -> None:
        """There, even if a real mouse has moved the pointer since."""
        self._mouse.position = self._pixel = self.area.pixel(position)
        self._mouse.press(self._button)
        self._is_down = True

    def release(self) -> None:
        if self._is_down:
            self._mouse.release(self._button)
            self._is_down = False


class Pause:
    """The person's own switch. The corner can be reached blind, by pushing up and to the left."""

    def __init__(self) -> None:
        self.is_on = False
        self._clicked_t = -float("inf")

    def takes(self, update: dict[str, Any]) -> bool:
        """Whether this click is for the switch."""
        x, y = update["position"][:2]
        if x > CORNER or y < 1 - CORNER:
            return False
        is_second = self.is_on and 0 <= update["t"] - self._clicked_t <= DOUBLE_S
        self._clicked_t = update["t"] if self.is_on else -float("inf")
        self.is_on = not is_second
        return True


def follow(feed: Feed, pointer: Pointer, alert: Callable[[str, str | None], None]) -> Generator[bool, None, None]:
    """For as long as it is iterated. It keeps still during a protocol or a block, whose clicks are for the task."""
    pause = Pause()
    try:
        for update in updates(feed):
            if update and len(update["position"]) < 2:
                raise SpikebandError("a pointer needs a position of two values, and this one has one")
            if update and _is_the_persons(update, feed.status):
                is_switch = update["click"] and pause.takes(update)
                alert("paused", PAUSED if pause.is_on else None)
                if update["click"] and not (is_switch or pause.is_on):
                    pointer.press(update["position"])
                elif is_switch or not pause.is_on:
                    pointer.move_to(update["position"])
            if update and not update["pressed"]:
                pointer.release()
            yield bool(update)
    finally:
        pointer.release()


def _is_the_persons(update: dict[str, Any], status: dict[str, Any]) -> bool:
    quality = Quality(update["quality"])
    return not (quality.is_still or quality.has(Flag.ASSISTED) or status.get("progress"))
