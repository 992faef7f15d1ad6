cdef class VelocityFilter:
    cdef const double[:, ::1] linear
    cdef double[::1] smoothed
    cdef double kept, gain, knee
    cdef Py_ssize_t fingers

    cdef void apply(self, double *velocity, const double *position) noexcept nogil


cdef class OutputStep:
    cdef public list position, velocity
    cdef public VelocityFilter filter
    cdef public double kept, low, high, bin_s

    cpdef follow(self, list position, list velocity, bint integrates)


cdef inline list integrated(list position, list velocity, double bin_s, double low, double high):
    cdef double before, speed
    cdef list after = []
    for finger in range(len(position)):
        before, speed = position[finger], velocity[finger]
        after.append(min(max(before + bin_s * speed, low), high))
    return after
