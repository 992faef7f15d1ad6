"""Each part's cells, area and power, from Yosys, Icarus Verilog and OpenSTA. They are estimates, with no layout."""

import re
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from spikeband.errors import SpikebandError
from spikeband_analysis.implant import folder, sources
from spikeband_analysis.implant.circuit import Circuit, Vectors

TOOLS = ("yosys", "iverilog", "vvp", "sta")
SYSTEM_LIBERTY = Path("/usr/share/qflow/tech/osu018/osu018_stdcells.lib")
INSTALL = "On Debian or Ubuntu: sudo apt install yosys iverilog opensta qflow-tech-osu018"
PAPER_V = 0.6
SIMULATED_BINS = 10  # after those that fill the filter's lag and history


class Synthesis(NamedTuple):
    values: dict[str, Any]  # for --json
    netlist: dict[str, str]  # the text of each file, by its path


def checked_liberty(liberty: Path | None) -> Path:
    """The cell library to use, once it is known that nothing is missing."""
    missing = [tool for tool in TOOLS if not shutil.which(tool)]
    if liberty is None and not SYSTEM_LIBERTY.exists():
        missing.append("a cell library (or name one with --liberty)")
    if missing:
        raise SpikebandError(f"synthesis needs {', '.join(missing)}. {INSTALL}")
    return liberty or SYSTEM_LIBERTY


def synthesise(circuit: Circuit, vectors: Vectors, liberty: Path, supply_v: float) -> Synthesis:
    """The netlist must equal the integer model in the simulation that gives its switching activity."""
    library_v = _library_v(liberty)
    bins = min(len(vectors.features), circuit.filter.lag_bins + circuit.filter.history_bins + SIMULATED_BINS)
    texts = sources.files(circuit, vectors)
    # The tools' scripts name only files of ours, so a user's path is never read as a command.
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        folder.save(texts | {"netlist/implant.v": texts["implant.v"]}, work)
        shutil.copyfile(liberty, work / "cells.lib")
        _yosys(work, "cells.ys")
        for part in circuit.clocks_hz:
            _yosys(work, "synthesise.ys", part=part, sources=" ".join([*sources.MODULES, f"{part}.v"]))
        netlist = {f"netlist/{path.name}": path.read_text("utf-8") for path in sorted(work.glob("netlist/*.v"))}
        switches = _simulate(work, list(netlist), list(circuit.clocks_hz), bins)
        parts = {}
        for part, clock_hz in circuit.clocks_hz.items():
            activity = switches[part] / (bins * circuit.bin_s * clock_hz)
            dynamic_uw, leakage_uw = _power_uw(work, part, clock_hz, activity)
            ratio = supply_v / library_v
            parts[part] = _size(work, part) | {
                "clock_hz": clock_hz,
                "activity": activity,
                "library_dynamic_uw": dynamic_uw,
                "library_leakage_uw": leakage_uw,
                "power_uw": dynamic_uw * ratio**2 + leakage_uw * ratio,
            }
    values = {
        "parts": parts,
        "digital_uw": sum(each["power_uw"] for each in parts.values()),
        "supply_v": supply_v,
        "library_v": library_v,
        "liberty": liberty,
        "assumptions": _assumptions(circuit, liberty, library_v, supply_v, bins),
    }
    return Synthesis(values, netlist)


def _assumptions(circuit: Circuit, liberty: Path, library_v: float, supply_v: float, bins: int) -> list[str]:
    filter_alone = ["This is the filter alone. An extractor's power needs samples to simulate it on."]
    return [
        f"These are estimates from synthesis with {liberty.name}. Nothing was laid out or fabricated.",
        f"The cells are characterised at {library_v:g} V. For {supply_v:g} V, dynamic power is scaled by the square of "
        "the voltage and leakage by the voltage. Nothing shows that the cells work there.",
        f"Every net of a part switches as often as its nets did on average, in {bins} simulated bins of the netlist, "
        "with no glitches.",
        "Wires and the clock's own net and buffers are left out. No clock is gated.",
        "The coefficients and thresholds are fixed in logic, and cannot be written again.",
        *([] if circuit.extractor else filter_alone),
    ]


def _library_v(liberty: Path) -> float:
    found = re.search(rb'\bnom_voltage\s*:\s*"?(\d+\.?\d*)', liberty.read_bytes())
    if not found or not float(found[1]):
        raise SpikebandError(f"{liberty} is no Liberty file (.lib) that states its nom_voltage")
    return float(found[1])


def _tool(work: Path, *command: str) -> str:
    """Its output."""
    done = subprocess.run(command, cwd=work, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode:
        last_lines = (done.stdout + done.stderr).strip().splitlines()[-5:]
        raise SpikebandError("\n".join([f"{command[0]} failed:", *last_lines]))
    return done.stdout + done.stderr


def _yosys(work: Path, script: str, **fields: str) -> None:
    (work / script).write_text(sources.filled(script, fields), "utf-8")
    _tool(work, "yosys", "-q", "-s", script)


def _size(work: Path, part: str) -> dict[str, float]:
    report = (work / f"{part}.stat").read_text("utf-8")
    cells = re.search(r"Number of cells:\s+(\d+)|(\d+)\s+\S+\s+cells$", report, re.MULTILINE)  # before and from 0.57
    area = re.search(r"Chip area for .*: ([\d.]+)", report)
    if not cells or not area:
        raise SpikebandError(f"yosys gave no area for the {part}; does the Liberty file state its cells' areas?")
    return {"cells": int(cells[1] or cells[2]), "area_mm2": float(area[1]) / 1e6}


def _simulate(work: Path, netlist: list[str], parts: list[str], bins: int) -> dict[str, float]:
    """Runs the bench on the netlist, and gives how often a net of each part switched on average."""
    recorded = ", ".join(f"bench.implant.{part}" for part in parts)
    (work / "switching.v").write_text(sources.filled("switching.v", {"parts": recorded}), "utf-8")
    _tool(work, "iverilog", "-o", "bench", "bench.v", "switching.v", *netlist)
    _tool(work, "vvp", "bench", f"+bins={bins}")
    return mean_switches(work / "switching.vcd")


def mean_switches(path: Path) -> dict[str, float]:
    """By module of a value change dump: the changes of its one-bit nets after their first values, over their number."""
    nets: dict[str, set[str]] = {}
    with path.open() as file:
        for line in file:
            match line.split():
                case ["$scope", _, module, *_]:
                    own = nets.setdefault(module, set())
                case ["$var", _, "1", code, *_]:
                    own.add(code)
                case ["$enddefinitions", *_]:
                    break
        lines = Counter(file)
    values = {code: sum(lines[f"{bit}{code}\n"] for bit in "01xz") for codes in nets.values() for code in codes}
    return {module: sum(values[code] - 1 for code in codes) / len(codes) for module, codes in nets.items() if codes}


def _power_uw(work: Path, part: str, clock_hz: float, activity: float) -> tuple[float, float]:
    """Dynamic power and leakage, at the library's own voltage."""
    fields = {"part": part, "period_ns": 1e9 / clock_hz, "activity": activity}
    (work / "power.tcl").write_text(sources.filled("power.tcl", fields), "utf-8")
    report = _tool(work, "sta", "-no_splash", "-exit", "power.tcl")
    total = re.search(r"^Total\s+(\S+)\s+(\S+)\s+(\S+)", report, re.MULTILINE)
    if not total or re.search("^Error", report, re.MULTILINE):  # it goes on after one, and exits with 0
        raise SpikebandError(f"sta failed:\n{report[-1000:]}")
    internal, switching, leakage = (1e6 * float(each) for each in total.groups())
    return internal + switching, leakage
