from libc.stdint cimport uint64_t

ctypedef struct zmq_msg_t:
    uint64_t opaque[8]


cdef class Frame:
    cdef zmq_msg_t message
    cdef char *data
    cdef Py_ssize_t size
    cdef readonly bint more


cdef class Socket:
    cdef void *handle

    cdef bint receive(self, Frame frame, bint waits) except -1
    cdef int send(self, const char *data, size_t size, bint more) except -1
