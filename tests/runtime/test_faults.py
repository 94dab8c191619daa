"""Interrupts, killed children, full disks, threads and forks: no hang, no stray process, no half-written file."""

import multiprocessing
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import shapcircuits as sc
from tests.oracles import all_levels, random_layers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")

SET_UP = """
import numpy as np, shapcircuits as sc
from tests.oracles import random_layers
def net(*widths): return sc.Network.from_dense(random_layers(np.random.default_rng(0), widths))
rows = np.random.default_rng(0).integers(2, size=(300_000, 22))
small = sc.compile(net(22, 21, 1))
sc.Explainer(small)(rows[:1]), sc.Explainer(small, background=rows[:1])(rows[:1]), sc.class_counts(net(9, 20, 3))
"""
LONG_STEPS = {
    "cnf": "sc.to_cnf(net(26, 25, 1))",
    "sdd": "sc.compile(net(40, 39, 1), 'sdd')",
    "apply": "sc.compile(net(40, 39, 1), method='apply')",
    "direct": "sc.compile(net(64, 9, 9))",
    "units": "sc.Explainer(net(900, 99, 1), 0.3, output='score')(np.eye(900))",
    "enumeration": "sc.Explainer(net(32, 40, 40, 1), 0, output='probability')([1] * 32)",
    "estimate": "sc.estimate(net(9, 9, 1), rows[:9, :9], error=1e-9)",
    "counting": "sc.class_counts(net(41, 41, 9))",
    "marginals": "sc.Explainer(small)(rows)",
    "background": "sc.Explainer(small, background=rows[:999])(rows)",
    "exact": "sc.Explainer(small)(rows, exact=True)",
    "model robustness": "sc.model_robustness(sc.compile(net(50, 5, 1)))",
    "reasons": "sc.reasons(small, rows, k=999)",
}


def python(code, **options):
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, **options)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while True:
        found = condition()
        if found:
            return found
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def test_ctrl_c_stops_every_long_step():
    """One process takes all steps in turn, so it must also stay usable after each interrupt."""
    steps = "".join(
        f"try:\n    print('started', flush=True); {code}\n"
        f"except KeyboardInterrupt:\n    print({name!r}, flush=True); input()\n"
        for name, code in LONG_STEPS.items()
    )
    # A shell's background job ignores Ctrl-C, and its children inherit that.
    listening = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with python(listening + SET_UP + steps, stdin=subprocess.PIPE) as process:
        try:
            for name in LONG_STEPS:
                assert process.stdout.readline() == "started\n"
                time.sleep(0.7)
                process.send_signal(signal.SIGINT)
                assert process.stdout.readline() == f"{name}\n"
                assert not psutil.Process(process.pid).children()
                print(file=process.stdin, flush=True)
            assert process.wait(60) == 0
        finally:
            process.kill()


def hard_network():
    return sc.Network.from_dense(random_layers(np.random.default_rng(0), [40, 39, 1]))


def test_a_killed_child_is_an_error():
    before = set(psutil.Process().children())

    def kill_the_new_child():
        started = wait_for(lambda: set(psutil.Process().children()) - before)
        started.pop().kill()

    killer = threading.Thread(target=kill_the_new_child)
    killer.start()
    with pytest.raises(sc.WorkerError, match="killed by signal 9"):
        sc.compile(hard_network(), "sdd")
    killer.join()


def test_a_child_does_not_outlive_a_killed_parent():
    with python(
        "import shapcircuits as sc; from tests.runtime.test_faults import *; sc.compile(hard_network(), 'sdd')"
    ) as parent:
        (child,) = wait_for(psutil.Process(parent.pid).children)
        parent.kill()
    wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)


def test_a_full_disk_loses_nothing(tmp_path):
    """A limit on file size fails writes just as a full disk does."""
    names = ["n.json", "c.circuit", "c.nnf", "c.dot", "c.cnf", "e.json"]
    for name in names:
        (tmp_path / name).write_text("before")
    code = f"""
        import os, resource, numpy as np, shapcircuits as sc
        network = sc.Network.from_dense([(np.ones((9, 1)), [0])])
        circuit, cnf, result = sc.compile(network), sc.to_cnf(network), sc.Explainer(network)([0] * 9)
        saves = [network.save, *[circuit.save] * 3, lambda path: sc.save_cnf(cnf, path), result.save]
        resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))
        for name, save in zip({names}, saves):
            try: save(name)
            except sc.InputError as error: print(error)
    """
    with python(textwrap.dedent(code), cwd=tmp_path) as process:
        assert process.stdout.read().splitlines() == [f"{name}: cannot be written: File too large" for name in names]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(names, "before")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("background", [False, True])
def test_threads_and_forks_share_an_explainer(background):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [13, 13, 1]))
    rows = all_levels(network)
    explainer = sc.Explainer(network, background=rows[::999] if background else None)
    parts = np.split(rows, 4)
    wanted = explainer(rows).values.to_numpy()
    assert wanted.any()
    with ThreadPoolExecutor(4) as threads, multiprocessing.get_context("fork").Pool(2) as forks:
        for results in (forks.map_async(explainer, parts).get(120), threads.map(explainer, parts)):
            assert (np.concatenate([result.values for result in results]) == wanted).all()


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "pickle.py").write_text("raise SystemExit('a file in the working folder was imported')")
    (tmp_path / "work").mkdir()
    script = tmp_path / "work" / "script.py"
    script.write_text(
        "import shapcircuits as sc\nprint(sc.compile(sc.Network.from_dense([([[1], [1]], [0])]), 'cnf').count())"
    )
    assert subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True).stdout == "3\n"
