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


cdef inline char *put_floats(char *at, list values) except NULL:
    cdef double value
    cdef uint64_t bits
    at = put_number(at, 0x90 | len(values), 0, 0) if len(values) < 16 else put_number(at, 0xdc, len(values), 2)
    for value in values:
        memcpy(&bits, &value, 8)
        at = put_number(at, 0xcb, bits, 8)
    return at
