import subprocess
import sys
from pathlib import Path

import pytest

from sccsformula import limits

VACCINE = Path(__file__).resolve().parents[2] / "docs" / "examples" / "vaccine.csv"


@pytest.mark.parametrize(
    ("membership", "top", "limit", "usage", "cache"),
    [
        ("0::/jobs/7/step", "", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/jobs/7/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_active_file",
        ),
    ],
)
@pytest.mark.parametrize("level", ["", "jobs/7"])
def test_the_limit_of_a_container_or_job(tmp_path, monkeypatch, membership, top, limit, usage, cache, level):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{membership}\n")
    (tmp_path / top / "jobs/7/step").mkdir(parents=True)
    (tmp_path / top / "jobs/7/step" / limit).write_text("max\n")
    for name, text in {limit: "9000\n", usage: "5000\n", "memory.stat": f"anon 3000\n{cache} 2000\n"}.items():
        (tmp_path / top / level / name).write_text(text)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    assert limits.available_memory() == 6000


def test_a_system_with_neither_ulimit_nor_control_groups(tmp_path, monkeypatch):
    import psutil

    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "absent")
    assert 0 < limits.available_memory() <= psutil.virtual_memory().total


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_work_past_ulimit_is_refused_before_it_starts():
    command = [
        sys.executable,
        "-m",
        "sccsformula",
        "fit",
        "event ~ expo(0:14) | case(id) + base(40000)",
        VACCINE,
    ]
    done = subprocess.run(
        ["sh", "-c", 'ulimit -v 4000000; exec "$@"', "sh", *command], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "A base series of" in done.stderr and "GB is available" in done.stderr
