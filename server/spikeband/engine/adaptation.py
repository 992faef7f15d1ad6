"""What the closed loop learns from its own bins, and the jobs that it asks for to stay calibrated."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.engine import changes
from spikeband.engine.changes import Change, Choice
from spikeband.engine.free_use.bias import BiasWatch
from spikeband.engine.free_use.click_rate import ClickRate
from spikeband.engine.free_use.refit import can_refit
from spikeband.engine.free_use.scheduler import FreeUseScheduler
from spikeband.engine.left_out import LeftOut
from spikeband.engine.monitor import accept
from spikeband.engine.monitor.control import Target
from spikeband.engine.monitor.monitor import Monitor
from spikeband.engine.output import Output
from spikeband.engine.recalibration import RecalibrationScheduler
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import Update
from spikeband.errors import SpikebandError
from spikeband.protocol.quality import Flag
from spikeband.settings.server import ServerSettings

Work = Callable[[], list[Change]]
SURE_S = 1.0  # of signals at their new level, before the operator can accept it


class AdaptationState(NamedTuple):
    lasting_bias: list[float] | None = None  # of the decoder's velocity, in range per second
    have_clicks_fallen: bool = False
    untargeted_s: float = 0.0  # for how long a decoder has moved the fingers since a task last showed a target


class Adaptation:
    """It alters nothing itself. Its work gives changes, which the loop applies and logs like any other."""

    def __init__(self, settings: ServerSettings, monitor: Monitor, output: Output) -> None:
        self._settings, self._monitor, self._output = settings, monitor, output
        self.bias: tuple[float, ...] = ()  # that the decoder's velocity is corrected for
        self._chosen: Choice = Hand()
        self._click: Decoder | None = None
        self._recalibration = RecalibrationScheduler(settings)
        self._bias, self._click_rate = BiasWatch(settings.bin_s), ClickRate()
        self._free_use: FreeUseScheduler | None = None
        self._untargeted_bins = 0
        self._last_drop: tuple = ()  # what the last job that drops channels was asked for

    @property
    def _decoder(self) -> Decoder | None:
        return self._chosen if isinstance(self._chosen, Decoder) else None

    @property
    def _refittable(self) -> Decoder | None:
        return self._decoder if self._decoder and can_refit(self._decoder) else None

    def state(self) -> AdaptationState:
        has_fallen = self._settings.adapt.free_use and self._click_rate.has_fallen
        return AdaptationState(self._bias.lasting, has_fallen, self._untargeted_bins * self._settings.bin_s)

    # Changes.

    def use(self, chosen: Choice, click: Decoder | None, is_adapted: bool) -> None:
        """Unless they are adapted copies of the last ones, what was learnt about those is forgotten."""
        if not is_adapted and chosen is not self._chosen:
            self._begin_tracking(chosen)
        self._chosen, self._click = chosen, click
        self._recalibration.use(self._decoder)
        if not is_adapted:
            self._bias, self._click_rate = BiasWatch(self._settings.bin_s), ClickRate()
            self._begin_free_use()

    def configure(self, settings: ServerSettings) -> None:
        was_on, self._settings = self._settings.adapt.free_use, settings
        if was_on != settings.adapt.free_use:
            self._click_rate = ClickRate()
            self._begin_tracking(self._chosen)
            self._begin_free_use()

    def resume(self) -> None:
        """The bins that were gathered for a refit have gone with the last server."""
        self._bias.due(self.bias, self._monitor.drift)
        self._recalibration = RecalibrationScheduler(self._settings)
        self._recalibration.use(self._decoder)
        self._begin_free_use()

    def _begin_tracking(self, chosen: Choice) -> None:
        self.bias = ()
        if self._settings.adapt.free_use and isinstance(chosen, Decoder):
            self._monitor.track_anew(chosen)

    def _begin_free_use(self) -> None:
        self._free_use = None
        if self._settings.adapt.free_use and not isinstance(self._chosen, Hand):
            self._free_use = FreeUseScheduler(self._refittable, self._click, self._settings.bin_s)

    # Each bin.

    def add(self, update: Update, inputs: np.ndarray | None, click_inputs: np.ndarray | None) -> None:
        """With the z-scores that each decoder read, if it did."""
        if inputs is not None:
            self._recalibration.add(update, inputs)
        is_own = not (update.quality.is_still or update.quality.has(Flag.ASSISTED) or self._output.perturbation)
        if is_own and update.position and update.velocity and self._decoder and self._decoder.model.integrates:
            self._bias.add(update.position, [each / self._settings.output.gain for each in update.velocity])
            self._untargeted_bins += 1
        self._click_rate.add(update)
        if self._free_use and not self._output.perturbation:
            self._free_use.add(update, inputs, click_inputs)
        is_active = self._monitor.ended_window
        if is_active is not None:
            self._bias.end_window(is_active)
            self._click_rate.end_window(is_active and is_own)

    def note_target(self, target: Target) -> None:
        self._untargeted_bins = 0
        self._recalibration.note(target)

    # Work.

    def due(self, left_out: LeftOut, state: tuple) -> list[Work]:
        """`state` is the loop's, as its jobs name it."""
        found = [self._drop_channels(left_out, state), self._correct_bias()]
        if recalibrate := self._recalibration.due(left_out.of_decoding):
            found.append(lambda: [changes.Adapt(better) for better in [recalibrate()] if better])
        if self._free_use:
            in_use = self._refittable, self._click
            found.append(self._free_use.due(in_use, left_out.of_decoding, self._click_rate.idle_windows))
        return [work for work in found if work]

    def _drop_channels(self, left_out: LeftOut, state: tuple) -> Work | None:
        bad = tuple(sorted(self._monitor.bad_channels.lasting.difference(left_out.masked)))
        if not self._settings.adapt.drop_channels:
            bad = ()
        if bad == left_out.dropped:
            self._last_drop = ()
            return None
        if (bad, state) == self._last_drop:  # one that failed is not tried again until something is different
            return None
        self._last_drop = bad, state
        return lambda: [changes.Mask(left_out.masked, bad)]

    def _correct_bias(self) -> Work | None:
        bias = self._bias.due(self.bias, self._monitor.drift)
        if bias is None or not self._settings.adapt.free_use:
            return None
        return lambda: [changes.CorrectBias(bias)]

    def accepting(self) -> Work:
        """For the operator's `accept`. Unless adaptive z-scoring will follow the level, decoders are scaled to it."""
        array, bins = self._monitor.state(), self._monitor.unsound_bins()
        if isinstance(self._chosen, Hand) or not self._settings.guard or array.unsound_s < SURE_S:
            raise SpikebandError(
                f"there is nothing to accept: no change of level has held the fingers for {SURE_S:g} s"
            )
        if array.is_flat:
            raise SpikebandError(accept.FLAT)
        is_followed = self._settings.adapt.tracks_statistics and not self._settings.is_field_potential
        decoders = [] if is_followed else [self._decoder]
        if not (is_followed and self._monitor.has_running_statistics):
            decoders.append(self._click)
        return lambda: [*(changes.Adapt(accept.scaled(each, bins)) for each in decoders if each), changes.Accept()]
