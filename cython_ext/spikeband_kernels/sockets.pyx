# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""pyzmq's sockets, through the libzmq that pyzmq has loaded. See sockets.pyi for the interface."""

from cpython.buffer cimport PyBuffer_FillInfo
from cpython.exc cimport PyErr_CheckSignals
from libc.errno cimport EAGAIN, EINTR
from libc.stdint cimport uintptr_t

import ctypes

import zmq

cdef enum:
    DONTWAIT = 1
    SNDMORE = 2

# libzmq's interface has been fixed since version 4, so no header is needed.
ctypedef struct library:
    int (*msg_init)(zmq_msg_t *) noexcept nogil
    int (*msg_close)(zmq_msg_t *) noexcept nogil
    int (*msg_recv)(zmq_msg_t *, void *, int) noexcept nogil
    void *(*msg_data)(zmq_msg_t *) noexcept nogil
    int (*msg_more)(zmq_msg_t *) noexcept nogil
    int (*send)(void *, const void *, size_t, int) noexcept nogil
    int (*error)() noexcept nogil

cdef library libzmq


cdef bint load():
    cdef void **slots = <void **>&libzmq
    try:
        loaded = ctypes.CDLL(zmq.backend.cython._zmq.__file__)
        for slot, name in enumerate(("msg_init", "msg_close", "msg_recv", "msg_data", "msg_more", "send", "errno")):
            slots[slot] = <void *><uintptr_t>ctypes.cast(getattr(loaded, f"zmq_{name}"), ctypes.c_void_p).value
    except (AttributeError, OSError):
        return False
    return True


IS_AVAILABLE = load()


cdef class Frame:
    def __cinit__(self):
        if not IS_AVAILABLE:
            raise RuntimeError("pyzmq does not export libzmq's functions here")
        libzmq.msg_init(&self.message)

    def __dealloc__(self):
        if libzmq.error != NULL:
            libzmq.msg_close(&self.message)

    def __len__(self):
        return self.size

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.data, self.size, 1, flags)


cdef class Socket:
    def __init__(self, uintptr_t underlying):
        self.handle = <void *>underlying

    def frames(self, Py_ssize_t count):
        cdef Frame frame = Frame()
        cdef list found = []
        while len(found) < count and (self.receive(frame, False) or self.receive(frame, True)):
            found.append(frame.data[:frame.size])
        return found

    cdef bint receive(self, Frame frame, bint waits) except -1:
        """False if nothing has come. It replaces the frame's bytes, so nothing may still view those."""
        cdef int size
        while True:
            if waits:
                with nogil:
                    size = libzmq.msg_recv(&frame.message, self.handle, 0)
            else:
                size = libzmq.msg_recv(&frame.message, self.handle, DONTWAIT)
            if size >= 0:
                frame.data, frame.size = <char *>libzmq.msg_data(&frame.message), size
                frame.more = libzmq.msg_more(&frame.message)
                return True
            if libzmq.error() == EAGAIN:
                return False
            interrupted()

    cdef int send(self, const char *data, size_t size, bint more) except -1:
        while libzmq.send(self.handle, data, size, SNDMORE if more else 0) < 0:
            interrupted()
        return 0


cdef int interrupted() except -1:
    if libzmq.error() != EINTR:
        raise zmq.ZMQError(libzmq.error())
    return PyErr_CheckSignals()
