# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""How old a live stream's samples are, although its clock is not the server's. See freshness.pyi."""

from libc.math cimport INFINITY, NAN, fabs, isnan

cdef double WINDOW_S = 0.25  # two windows with the same least delay show that a stream keeps real time
cdef double STEADY_S = 0.02
cdef double PAUSE_S = 0.05
cdef double SAME_CLOCK_S = 120  # a first stamp that is no further behind one of our clocks is taken to be from it
cdef double STAMP_DRIFT = 0.002


cdef class Freshness:
    def __init__(self, double stale_s, double rate_hz, double monotonic_s, double unix_s):
        self.stale_s, self.rate_hz, self.monotonic_s, self.unix_s = stale_s, rate_hz, monotonic_s, unix_s
        self.least_lag = self.last_lag = self.window_lag = self.window_transit = self.earlier_lag = INFINITY
        self.least_transit, self.window_end = NAN, -INFINITY

    cpdef void take(self, unsigned long long first_sample, Py_ssize_t count, double drift, double sent_s, double unix_s,
                    double now, bint is_backlog) noexcept:
        cdef double lag = now - (<double>first_sample + count) / self.rate_hz, duration = count / self.rate_hz
        cdef bint is_stamped = not isnan(sent_s)
        cdef double transit = now - sent_s if is_stamped else INFINITY
        cdef bint is_unbroken = not is_backlog and first_sample == self.next_sample and self.last_lag < INFINITY
        self.has_paused |= lag - self.last_lag > PAUSE_S
        if self.keeps_real_time(is_unbroken, drift, now, lag, transit):
            if self.has_paused:
                self.least_lag, self.has_paused = self.earlier_lag, False
            if is_stamped and not self.is_settled:
                self.least_transit = min(self.window_transit, transit)
            self.is_settled = True
        self.last_lag, self.next_sample = lag, first_sample + count
        self.least_lag = self.crept(self.least_lag, lag, drift * duration)
        self.by_samples, self.by_stamp = self.least_lag + self.stale_s if drift < 1 else INFINITY, INFINITY
        if is_stamped:
            if isnan(self.least_transit):
                self.least_transit = transit - self.first_age(sent_s, unix_s, now)
            self.least_transit = self.crept(self.least_transit, transit, STAMP_DRIFT * min(duration, 1))
            self.by_stamp = sent_s + self.least_transit + self.stale_s

    cpdef double expiry(self, double t) noexcept:
        return min(self.by_samples + t, self.by_stamp)

    cdef double crept(self, double least, double delay, double creep) noexcept:
        """The least delay follows a slow clock upward, but never a backlog."""
        return min(delay, least + creep * (delay - least <= self.stale_s))

    cdef double first_age(self, double sent_s, double unix_s, double now) noexcept:
        cdef double zero
        if not isnan(unix_s):
            return max(0, now + self.unix_s - unix_s)
        for zero in (self.monotonic_s, self.unix_s):
            if 0 <= now + zero - sent_s <= SAME_CLOCK_S:
                return now + zero - sent_s
        return 0

    cdef bint keeps_real_time(self, bint is_unbroken, double drift, double now, double lag, double transit) noexcept:
        """True at the end of an unbroken window whose least lag was that of the window before."""
        if not is_unbroken or lag - self.last_lag > WINDOW_S:
            self.earlier_lag, self.window_lag, self.window_transit = INFINITY, lag, transit
            self.window_end = now + WINDOW_S
        self.window_lag, self.window_transit = min(self.window_lag, lag), min(self.window_transit, transit)
        if now < self.window_end:
            return False
        cdef bint is_steady = fabs(self.window_lag - self.earlier_lag) <= STEADY_S + drift * (now - self.window_end + WINDOW_S)
        self.earlier_lag, self.window_lag, self.window_end = self.window_lag, INFINITY, now + WINDOW_S
        return is_steady
