import os

import pytest

from gridpp.cluster import _resources

GIB = 2**30
V2 = {"job/cpu.max": "250000 100000", "job/memory.max": 8 * GIB, "job/step/cpu.max": "max 100000"}
V1 = {
    "cpu,cpuacct/job/cpu.cfs_quota_us": 400000,
    "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
    "cpu,cpuacct/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/cpu.cfs_period_us": 100000,
    "memory/job/memory.limit_in_bytes": 2 * GIB,
}


@pytest.mark.parametrize(
    ("groups", "files", "slurm", "expected"),
    [
        ("0::/", {}, {}, (64, 256, 64)),
        ("0::/job/step", V2 | {"job/step/memory.max": "max"}, {}, (3, 8, 3)),
        ("4:memory:/job/step\n2:cpu,cpuacct:/job", V1, {}, (4, 2, 2)),
        ("", {}, {"CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2, "MEM_PER_CPU": 2048}, (8, 16, 8)),
        ("", {}, {"CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2, "MEM_PER_CPU": 2048, "STEP_ID": 0}, (2, 4, 2)),
        ("", {}, {"CPUS_ON_NODE": 8, "MEM_PER_NODE": 512}, (8, 0.5, 1)),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, groups, files, slurm, expected):
    for name, text in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n" if text else "")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    host = {"CPU_COUNT": 64, "MEMORY_LIMIT": 256 * GIB, "_OWN_CGROUPS": tmp_path / "own", "_CGROUP_ROOT": tmp_path}
    for name, value in host.items():
        monkeypatch.setattr(_resources, name, value)
    assert (_resources.usable_cores(), _resources.usable_memory() / GIB, _resources.default_workers()) == expected
