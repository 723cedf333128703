"""Each script in benchmarks/ runs to its end at a tiny size. Nothing is timed, and no peer is run."""

import runpy
import sys
from pathlib import Path

import pytest

from benchmarks import peers

SOURCES = {path.stem: path.read_text() for path in sorted(Path(peers.__file__).parent.glob("*.py"))}
SCRIPTS = [name for name, source in SOURCES.items() if '__name__ == "__main__"' in source]


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read memory from /proc")
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_benchmark_runs_at_a_tiny_size(name, monkeypatch, tmp_path, capsys):
    assert "benchmarks.sizes" in SOURCES[name], "Without tiny sizes, it would run in full."
    monkeypatch.setenv("SCCS_BENCHMARK_TINY", "1")
    monkeypatch.setattr(sys, "argv", [name])
    monkeypatch.chdir(tmp_path)
    runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    assert capsys.readouterr().out.strip()


def test_an_absent_peer_is_skipped_with_a_message(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    for call in (lambda: peers.rscript("-e", "1"), lambda: peers.require_package("no_such_peer")):
        with peers.unless_absent():
            call()
            pytest.fail("It went on without its peer.")
    assert capsys.readouterr().out.count("is not installed") == 2
