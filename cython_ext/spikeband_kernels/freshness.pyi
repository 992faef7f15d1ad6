class Freshness:
    """A block's age is how much later it came than the promptest one so far. Two clocks can show that.

    Sample numbers show a delay anywhere on the way, but cannot tell it from a source that paused and counted on.
    A stamp shows a delay after it was made, and also in a first block, if it is from a clock that we know.
    """

    least_lag: float
    """The `now` at which a sample of time 0 would have come, by the promptest recent block."""

    def __init__(self, stale_s: float, rate_hz: float, monotonic_s: float, unix_s: float) -> None:
        """The last two are what this machine's clocks read when `now` is 0."""

    def take(
        self, first_sample: int, count: int, drift: float, sent_s: float, unix_s: float, now: float, is_backlog: bool
    ) -> None:
        """A block has arrived. A stamp that it lacks is NaN. `is_backlog` is whether input has been waiting."""

    def expiry(self, t: float) -> float:
        """The `now` from which the last block's sample of time `t` is stale."""
