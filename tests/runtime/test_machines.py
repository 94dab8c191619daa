"""Containers, clusters, notebooks and Windows, each as its own documentation describes it."""

import ast
import io
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from shapcircuits.runtime import child, limits, progress
from shapcircuits.runtime.budget import Meter, resident_bytes
from shapcircuits.runtime.threads import thread_count

ROOT = Path(__file__).parents[2]
MEGABYTE = 10**6

# Each layout leaves 200 MB and two and a half cores, by a group above the process's own where there is one.
VERSION_2 = {
    "cgroup": "0::/job/step",
    "mountinfo": "30 23 0:26 / {}/fs rw shared:4 - cgroup2 cgroup2 rw",
    "fs/job/step/memory.max": "max",
    "fs/job/step/cpu.max": "max 100000",
    "fs/job/memory.max": 500 * MEGABYTE,
    "fs/job/memory.current": 450 * MEGABYTE,
    "fs/job/memory.stat": f"anon 1\nactive_file {50 * MEGABYTE}\ninactive_file {100 * MEGABYTE}",
    "fs/job/cpu.max": "250000 100000",
}
VERSION_1_IN_A_CONTAINER = {
    "cgroup": "4:memory:/docker/abc/inner\n2:cpu,cpuacct:/docker/abc\n1:cpuset:/\n0::/",
    "mountinfo": "31 23 0:27 /docker/abc {0}/memory ro - cgroup cgroup rw,memory\n"
    "32 23 0:28 /docker/abc {0}/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct",
    "memory/memory.limit_in_bytes": 9223372036854771712,
    "memory/inner/memory.limit_in_bytes": 500 * MEGABYTE,
    "memory/inner/memory.usage_in_bytes": 400 * MEGABYTE,
    "memory/inner/memory.stat": f"inactive_file 1\ntotal_inactive_file {100 * MEGABYTE}",
    "cpu,cpuacct/cpu.cfs_quota_us": 125000,
    "cpu,cpuacct/cpu.cfs_period_us": 50000,
}


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1_IN_A_CONTAINER])
def test_the_limits_of_nested_control_groups_are_seen(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n".format(tmp_path))
    monkeypatch.setattr("shapcircuits.runtime.limits._PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SHAPCIRCUITS_THREADS", raising=False)
    assert thread_count() == 3
    assert Meter(None).byte_limit == 0.8 * 200 * MEGABYTE


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
def test_diagrams_are_built_under_a_limit_on_address_space():
    """Of a majority of three, the two unanimous inputs are two changes from the other class, and six are one."""
    code = (
        "import os, resource; resource.setrlimit(resource.RLIMIT_AS, (3_072_000_000,) * 2)\n"
        "os.sched_getaffinity = lambda _: range(64)\n"
        "import shapcircuits as sc\n"
        "majority = sc.Network.from_dense([([[1]] * 3, [0])])\n"
        "print(sc.model_robustness(sc.compile(majority, method='apply')).mean)"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stdout == "1.25\n", ended.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
def test_tensorflow_is_not_loaded_where_it_would_abort():
    code = "import resource; resource.setrlimit(resource.RLIMIT_AS, (10**9,) * 2)\n"
    code += "import shapcircuits.training.narrow.backend"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "BudgetError: TensorFlow reserves" in ended.stderr and "--wide" in ended.stderr


def test_a_notebook_shows_progress(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", -1e-9)
    with progress.progress("Counting", 4) as update:
        update(1)
    _, shown, wiped, _ = stream.getvalue().split("\r")
    assert shown.startswith("Counting: 25%") and wiped == " " * len(shown)


def test_on_windows_a_child_is_in_a_process_group_of_its_own(monkeypatch):
    options = {}
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(subprocess, "Popen", lambda _, **given: options.update(given))
    child._started()
    assert options["creationflags"] == 0x00000200  # CREATE_NEW_PROCESS_GROUP, in the Windows API.


def test_on_windows_memory_is_counted_behind_the_launcher(monkeypatch):
    worker = f"import sys; held = b'1' * {80 * MEGABYTE}; print(flush=True); sys.stdin.read()"
    launcher = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {worker!r}])"
    with subprocess.Popen([sys.executable, "-c", launcher], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", "win32")
            assert resident_bytes(process.pid) > 80 * MEGABYTE > psutil.Process(process.pid).memory_info().rss


def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for name in ("train", "onnx", "dask", "torch") for line in project["optional-dependencies"][name]]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"] + extras}
    imported = set()
    for path in (ROOT / "shapcircuits").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    owners = packages_distributions()
    libraries = {owners[name][0] for name in (imported & owners.keys()) - {"shapcircuits", *sys.stdlib_module_names}}
    assert {name.lower().replace("_", "-") for name in libraries} - declared == set()


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
def test_the_room_for_addresses_is_the_least_that_a_limit_leaves(monkeypatch):
    import resource

    given = {resource.RLIMIT_AS: 900, resource.RLIMIT_DATA: 500}
    allocator = []
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (given[kind], resource.RLIM_INFINITY))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(vms=700, data=100))
    monkeypatch.setattr(limits.ctypes, "CDLL", lambda _: SimpleNamespace(mallopt=lambda *call: allocator.append(call)))
    monkeypatch.setattr(os, "environ", {})
    assert (limits.address_limit(), limits.address_room()) == (500, 200)
    limits.spare_addresses()
    assert os.environ == {"ARROW_DEFAULT_MEMORY_POOL": "system"} and len(allocator) == 1

    monkeypatch.setattr(sys, "platform", "darwin")
    limits.spare_addresses()
    assert limits.address_room() == float("inf") and len(allocator) == 1
