"""The one-tailed tests of Nason et al. 2020, who expected each later block of their day to be the better one."""

import itertools
from collections.abc import Iterator
from typing import Any

from spikeband.protocol.messages import Trial
from spikeband_analysis.evaluation import statistics
from spikeband_analysis.reports import page
from spikeband_analysis.reports.comparisons import MOST_PAIRS, values
from spikeband_clients.tasks.scoring import parts_of

_KEYS = ("higher_bit_rate_p", "shorter_acquisition_p")


def one_tailed(trials: list[Trial]) -> list[dict[str, Any]]:
    """For each pair of blocks."""
    blocks = {name: own for name, own in parts_of(trials).items() if values(own, "bit_rate")}
    tests: list[dict[str, Any]] = []
    for earlier, later in itertools.islice(itertools.combinations(blocks, 2), MOST_PAIRS):
        before, after = blocks[earlier], blocks[later]
        faster = statistics.greater_p(values(after, "bit_rate"), values(before, "bit_rate"))
        shorter = statistics.greater_p(values(before, "acquisition_s"), values(after, "acquisition_s"))
        tests.append({"later": later, "earlier": earlier} | dict(zip(_KEYS, (faster, shorter), strict=True)))
    corrected = iter(statistics.holm([test[key] for test in tests for key in _KEYS]))
    return [test | {f"{key}_holm": next(corrected) for key in _KEYS} for test in tests]


def parts(tests: list[dict[str, Any]]) -> Iterator[str]:
    """Of the page."""
    if not tests:
        return
    rows = (
        [f"{each['later']} against {each['earlier']}", *map(page.p_value, list(each.values())[2:])] for each in tests
    )
    columns = ["p, higher bit rate", "p, shorter acquisition", "the first, corrected", "the second, corrected"]
    yield page.heading("As in Nason et al. 2020", 4)
    yield page.table(["one-tailed two-sample t-test", *columns], rows)
    yield page.paragraph(
        "These ask only whether the later block is better, so a p near 1 can mean that it is clearly worse. "
        f"They are corrected for these {2 * len(tests)} comparisons by Holm's method."
    )
