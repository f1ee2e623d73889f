"""The count of cores and the model of CPU, on made-up systems."""

import os
import platform
import sys

import pytest

from jaxmp.base import machine

V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw,nsdelegate"


def v1(group, quota):
    return {f"{group}/cpu.cfs_quota_us": f"{quota}\n", f"{group}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("member", "root", "kind", "files", "expected"),
    [
        ("0::/", "/", V2, {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", "/", V2, {"cpu.max": "5000 100000\n"}, 1),
        ("0::/", "/", V2, {"cpu.max": "max 100000\n"}, 64),
        ("0::/", "/", V2, {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/a/b/c", "/", V2, {"a/cpu.max": "300000 100000", "a/b/c/cpu.max": "800000 100000"}, 3),
        ("0::/a", "/", V2, {"other/cpu.max": "100000 100000"}, 64),
        ("3:cpu,cpuacct:/a/b\n2:cpuset:/\n0::/", "/", V1, v1("a", 400_000) | v1("a/b", -1), 4),
        ("3:cpu,cpuacct:/docker/id", "/docker/id", V1, v1(".", 200_000), 2),
        ("3:cpu,cpuacct:/", "/", V1, v1(".", -1), 64),
        ("nonsense", "/", V2, {}, 64),
    ],
)
def test_a_cgroups_quota_limits_the_cores(member, root, kind, files, expected, tmp_path, monkeypatch):
    mounts = f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:2 {root} {tmp_path} rw shared:4 - {kind}\n"
    for name, text in (files | {"self/cgroup": member, "self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.cores() == expected


def test_on_macos_the_model_counts_and_the_name_does_not(monkeypatch):
    def model(name, listing):
        monkeypatch.setattr(platform, "node", lambda: name)
        monkeypatch.setattr(machine, "_SYSCTL", (sys.executable, "-Sc", f"print({listing!r})"))
        return tuple(machine.cpu_model())

    monkeypatch.setattr(sys, "platform", "darwin")
    m1 = "machdep.cpu.brand_string: Apple M1\nhw.optional.arm.FEAT_BF16: 0"
    assert model("at-home", m1) == model("at-work", m1)
    assert len({model("a", each) for each in (m1, m1.replace("M1", "M2"), m1.replace(": 0", ": 1"))}) == 3
    assert model("at-home", "") != model("at-work", "")
