/* Fuzzes the fast path's header reader under the sanitizers. `make fuzz` runs it. */
#include <assert.h>

#include "header.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size) {
    sb_header header, again;
    if (!sb_read_header(&header, bytes, size)) return 0;
    assert(header.size < size && header.has[SB_FIRST_SAMPLE]);
    /* A whole map has no whole map as its beginning. */
    assert(!sb_read_header(&again, bytes, size - 1));
    assert(sb_read_header(&again, bytes, size) && sb_is_alike(&header, &again));
    return 0;
}
