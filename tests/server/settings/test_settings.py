import pytest

from spikeband import SpikebandError
from spikeband.settings.files import load_settings

TEXT = '# 6 µV\nbin_s = 0.032\nsession = "données/jour 1"\n[task]\nstyle = "random"\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_as_people_save_them(tmp_path, encoding, newline):
    path = tmp_path / "réglages du labo.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    settings = load_settings(path)
    assert (settings.bin_s, settings.session, settings.task.style) == (0.032, tmp_path / "données" / "jour 1", "random")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("bins_s=1", "nearest is 'bin_s'"),
        ("timeout_s=1", "nearest is 'task.timeout_s'"),
        ("bin_s=-1", "bin_s = -1: should be greater"),
        ("bin_s=true", "bin_s = True"),
        ("bin_s=nan", "bin_s = nan"),
        ("band_hz=[1000,300]", "band_hz = .*lower edge"),
        ("task.style=round", "task.style = 'round'.*centre-out"),
        ("training.lag_bins=best", "training.lag_bins = 'best'.*integer, or 'auto'"),
        ("bin_s", "key=value"),
    ],
)
def test_a_mistake_names_the_key_and_the_reason(assignment, message):
    with pytest.raises(SpikebandError, match=message):
        load_settings(None, [assignment])


def test_flags_win_over_assignments_and_those_over_the_file(tmp_path):
    (tmp_path / "a.toml").write_text('bin_s = 0.1\ningest = "file"\nupdates = "file"')
    settings = load_settings(tmp_path / "a.toml", ["ingest=set", "updates=set", "band_hz=300,6000"], ingest="flag")
    assert (settings.bin_s, settings.updates, settings.ingest, settings.band_hz) == (0.1, "set", "flag", (300, 6000))
