"""Values on a local Dask cluster equal those of one process."""

import os
import pkgutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import shapcircuits as sc
from shapcircuits.cli.main import app
from shapcircuits.shapley import partitions
from shapcircuits.shapley.units import method
from tests.oracles import all_rows, random_layers

distributed = pytest.importorskip("distributed")
frames = pytest.importorskip("dask.dataframe")

NETWORK = sc.Network.from_dense(random_layers(np.random.default_rng(0), [11, 9, 1]), list("abcdefghijk"))
DEEP = sc.Network.from_dense(random_layers(np.random.default_rng(0), [11, 5, 3, 1]), list("abcdefghijk"))
ROWS = all_rows(NETWORK).rename(index=lambda number: 7 * number).rename_axis("key")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_lazy_values_equal_those_of_one_process_and_the_explainer_travels_once(client):
    explainer = sc.Explainer(NETWORK, background=ROWS[::99])
    lazy = explainer(frames.from_pandas(ROWS, npartitions=12))
    assert isinstance(lazy, frames.DataFrame)
    pd.testing.assert_frame_equal(client.compute(lazy).result(), explainer(ROWS).values, check_exact=True)
    assert sum("explainer-" in str(key) for key in lazy.optimize().dask) == 1
    received = client.run(lambda dask_worker: [key for log in dask_worker.transfer_incoming_log for key in log["keys"]])
    assert all(sum("explainer-" in str(key) for key in keys) <= 1 for keys in received.values())


def test_the_command_reads_and_writes_parquet(client, tmp_path):
    NETWORK.save(tmp_path / "model.json")
    frames.from_pandas(ROWS, npartitions=3).to_parquet(tmp_path / "rows")
    command = [sys.executable, "-m", "shapcircuits", "explain", "model.json", "rows", "-o", "values", "--scheduler"]
    subprocess.run([*command, client.scheduler.address], cwd=tmp_path, check=True)
    assert len(list((tmp_path / "values").iterdir())) == 3
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "values"), sc.Explainer(NETWORK)(ROWS).values, check_exact=True
    )


@pytest.mark.parametrize(
    "options", ["--of score", "--of probability --patches 4 --shape 1,11", "--estimate --error 0.5"]
)
def test_other_outputs_on_a_cluster_equal_those_of_one_process(client, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    NETWORK.save("model.json")
    ROWS[::200].to_parquet("rows.parquet")
    frames.from_pandas(ROWS[::200], npartitions=2).to_parquet("rows")
    for arguments in (f"rows -o values --scheduler {client.scheduler.address}", "rows.parquet -o values.parquet"):
        words = f"explain model.json {arguments} --background rows.parquet {options}".split()
        assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    spread = pd.read_parquet("values")
    alone = pd.read_parquet("values.parquet").set_index("key")
    assert list(spread) == list(alone) and spread["method"].tolist() == alone["method"].tolist()
    np.testing.assert_allclose(spread.select_dtypes(float), alone.select_dtypes(float), rtol=0, atol=1e-12)


def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path):
    marker = tmp_path / "killed"
    pids = client.run(os.getpid)

    def die_once(part, partition_info=None):
        if partition_info and partition_info["number"] == 5 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
        return part

    explainer = sc.Explainer(NETWORK)
    lazy = explainer(frames.from_pandas(ROWS, npartitions=12)).map_partitions(die_once)
    pd.testing.assert_frame_equal(client.compute(lazy).result(), explainer(ROWS).values, check_exact=True)
    assert int(marker.read_text()) in pids.values()


@pytest.mark.parametrize(
    ("output", "step", "most"), [("class", "choice.compile_under", 0), ("score", "units.method.diagrams_of", 1)]
)
def test_workers_do_not_compile_for_each_partition(client, output, step, most):
    """The class's circuit travels with the explainer. Each worker compiles a score's units, once."""
    target = f"shapcircuits.shapley.{step}"

    def start_counting(dask_worker):
        dask_worker.spying = patch(target, wraps=pkgutil.resolve_name(target))
        dask_worker.spy = dask_worker.spying.start()

    def stop_counting(dask_worker):
        dask_worker.spying.stop()
        return dask_worker.spy.call_count

    explainer = sc.Explainer(DEEP, output=output)
    lazy = explainer(frames.from_pandas(ROWS, npartitions=12))
    client.wait_for_workers(2)  # One that an earlier test killed may still be starting.
    client.run(start_counting)
    found = client.compute(lazy).result()
    assert max(client.run(stop_counting).values()) == most
    pd.testing.assert_frame_equal(found, explainer(ROWS).values, check_exact=True)


def test_a_process_that_gets_a_copy_with_each_partition_compiles_once():
    lazy = sc.Explainer(DEEP, output="score")(frames.from_pandas(ROWS, npartitions=6))
    # Tasks are pickled as for other processes, but run in this one, which first forgets the original.
    with (
        patch.dict(partitions._latest_explainer, clear=True),
        patch.object(method, "diagrams_of", wraps=method.diagrams_of) as compiling,
        ThreadPoolExecutor(1) as pool,
    ):
        assert len(lazy.compute(scheduler="processes", pool=pool)) == len(ROWS)
    assert compiling.call_count == 1
