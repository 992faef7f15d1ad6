"""A plug-in's own tests. Install the package first."""

from spikeband.plugins import check_decoder, check_feature


def test_the_decoder():
    check_decoder("wiener")


def test_the_feature():
    check_feature("line-length")
