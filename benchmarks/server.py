"""The whole server against a bare relay: 30 kSps in 1 ms blocks, decoding, with the session log on."""

from spikeband.settings import Settings
from spikeband_clients.loadtest.generator import Load
from spikeband_clients.loadtest.measure import measure
from spikeband_clients.progress import print_table

# The two runs at 1,024 channels differ tenfold in length, to show that memory stays flat.
RUNS = [(96, 15), (1024, 4), (1024, 40), (8192, 10), (16_384, 10)]


def main() -> None:
    rows = []
    for channels, seconds in RUNS:
        report = measure(Load(channels, seconds, keep_awake=True), Settings())
        for name, side in (("server", report), ("relay", report["relay"])):
            ratios = (report["latency_ratio"], report["cpu_ratio"]) if side is report else ("", "")
            p50, p99 = (round(side["latency_us"][rank]) for rank in ("p50", "p99"))
            counts = (side["missing_samples"], side["missed_deadlines"], round(side["memory_mb"]))
            rows.append(
                [
                    f"{channels:,} channels, {seconds} s, {name}",
                    p50,
                    ratios[0],
                    p99,
                    side["cpu_cores"],
                    ratios[1],
                    *counts,
                ]
            )
    columns = ["", "p50 µs", "× relay", "p99 µs", "cores", "× relay", "missing", "late bins", "MB"]
    print_table("Server, with cores kept awake", columns, rows)


if __name__ == "__main__":
    main()
