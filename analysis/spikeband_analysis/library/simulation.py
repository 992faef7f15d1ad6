"""A whole day with a simulated subject, in this process."""

import shutil
import tempfile
import weakref
from pathlib import Path

from matplotlib.figure import Figure

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.store.decoder_files import Decoder
from spikeband.store.session.reader import Session
from spikeband_analysis.library.arguments import AnySettings, as_path, as_settings
from spikeband_analysis.reports import session_plots
from spikeband_analysis.studies import demo
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.tasks import display
from spikeband_clients.tasks.protocols import task_named


class SimulatedSession(Session):
    """A `Session` that `simulate` has made. In a notebook it shows each block's results.

    Example:
        >>> session = simulate()
        >>> session.trials_frame().groupby("block").bit_rate.mean()
    """

    def plot(self) -> Figure:
        """A matplotlib figure of each block's last seconds, and of every trial's score.

        Example:
            >>> simulate().plot().savefig("day.png")
        """
        return session_plots.of_any_task(self, "Simulated")

    def _repr_html_(self) -> str:
        from spikeband_analysis.reports import page

        return page.paragraph(f"Simulated: {self!r}") + page.table(*display.table(display.summaries(self.trials())))


def simulate(
    settings: AnySettings = None,
    seed: int = 0,
    *,
    protocol: str | Path = "fingers",
    decoder: Decoder | None = None,
    full: bool = False,
    out: str | Path | None = None,
) -> SimulatedSession:
    """Run a protocol on the simulated subject, with the server's own closed loop, as fast as the machine allows.

    Args:
        settings: Such as `{"subject.channels": 32, "task.refit_trials": 40}`. `"subject.kind": "features"` is fastest.
        seed: The same seed and settings give the same day.
        protocol: The name of one of ours, or a protocol file.
        decoder: One that drives from the start. A protocol file calls it `initial`.
        full: Whether our protocols run the paper's numbers of trials, in place of the demo's.
        out: A new folder to keep the session in. Without one, it lasts as long as the result does.

    Returns:
        The day's session, open for reading.

    Raises:
        SpikebandError: If a setting or the protocol is wrong, or `out` already holds a session.

    Example:
        >>> session = simulate({"subject.kind": "features"}, seed=1)
        >>> session.plot()
    """
    if not isinstance(seed, int) or seed < 0:
        raise SpikebandError(f"seed should be a whole number from 0 on, not {seed!r}")
    own = demo.prepared(as_settings(settings), str(protocol), full)
    if not isinstance(decoder, Decoder | None):
        raise SpikebandError(f"decoder should be a Decoder, as Decoder.load gives, not {type(decoder).__name__}")
    if decoder is None and own.decoder:
        decoder = Decoder.load(own.decoder)
    chosen = str(protocol)
    if chosen not in registry.names("tasks") and not Path(chosen).exists():
        raise SpikebandError(f"{chosen!r} is no file, and not one of {', '.join(registry.names('tasks'))}")
    file = (
        None if chosen in registry.names("tasks") else demo.checked(as_path(protocol, "protocol"), own, bool(decoder))
    )
    folder = Path(out or tempfile.mkdtemp(prefix="spikeband-simulated-"))
    try:
        with local_link(own, seed, decoder, folder) as link:
            task = task_named(file or chosen, link, own, seed)
            task.has_operator = False
            with display.live_progress(task):
                task.run_protocol()
    except BaseException:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    session = SimulatedSession(folder)
    if out is None:
        weakref.finalize(session, shutil.rmtree, folder, ignore_errors=True)
    return session
