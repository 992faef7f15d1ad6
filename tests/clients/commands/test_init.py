from pathlib import Path

from rig import run_json

ROOT = Path(__file__).parents[3]


def test_it_writes_the_examples_and_never_overwrites(tmp_path):
    shipped = {
        path.relative_to(ROOT) for name in ("configs", "protocols", "replay_data") for path in (ROOT / name).iterdir()
    }
    folder, edited = tmp_path / "my lab", Path("configs", "adaptive.toml")
    assert len(run_json("init", folder)["written"]) == len(shipped)
    assert [path for path in shipped if (folder / path).read_bytes() != (ROOT / path).read_bytes()] == []
    (folder / edited).write_text("mine")
    (folder / "configs" / "lsl.toml").unlink()
    again = run_json("init", folder)
    assert (again["written"], len(again["kept"])) == ([str(folder / "configs" / "lsl.toml")], len(shipped) - 1)
    assert (folder / edited).read_text() == "mine"
