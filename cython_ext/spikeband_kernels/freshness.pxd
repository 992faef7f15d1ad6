cdef class Freshness:
    cdef double stale_s, rate_hz, monotonic_s, unix_s
    cdef readonly double least_lag  # arrival less sample time
    cdef double last_lag
    cdef double least_transit  # arrival less stamp; NaN before the first
    cdef double window_end, window_lag, window_transit, earlier_lag
    cdef unsigned long long next_sample
    cdef bint has_paused, is_settled
    cdef double by_samples, by_stamp

    cpdef void take(self, unsigned long long first_sample, Py_ssize_t count, double drift, double sent_s, double unix_s,
                    double now, bint is_backlog) noexcept
    cpdef double expiry(self, double t) noexcept
    cdef double crept(self, double least, double delay, double creep) noexcept
    cdef double first_age(self, double sent_s, double unix_s, double now) noexcept
    cdef bint keeps_real_time(self, bint is_unbroken, double drift, double now, double lag, double transit) noexcept
