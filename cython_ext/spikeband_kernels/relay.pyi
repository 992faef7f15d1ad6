from spikeband_kernels.sockets import Socket

def relay_until(
    ingest: Socket, updates: Socket, end: int, row_bytes: int, position: bytes, streams: int = 1
) -> tuple[int, int]:
    """Receive blocks up to sample `end`. Then publish `position`, a packed map that lacks only the value of `sent_ns`.

    The `streams` send in turn, and the last one counts. Returns the next sample's number and that `sent_ns`.
    """
