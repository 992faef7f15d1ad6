from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef inline char *put_bytes(char *at, bytes data):
    memcpy(at, <const char *>data, len(data))
    return at + len(data)


cdef inline char *put_number(char *at, unsigned char kind, uint64_t bits, int size) noexcept:
    """A msgpack type byte, and then so many bytes in big-endian order."""
    cdef int index
    at[0] = kind
    for index in range(size):
        at[size - index] = bits >> 8 * index & 0xff
    return at + size + 1


cdef inline char *put_unsigned(char *at, uint64_t value) noexcept:
    if value < 0x80:
        return put_number(at, value, 0, 0)
    cdef int width = (value > 0xff) + (value > 0xffff) + (value >> 32 > 0)
    return put_number(at, 0xcc + width, value, 1 << width)
