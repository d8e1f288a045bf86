import contextlib
import os
import subprocess
import sys

import distributed_fit
import numpy as np
import pytest
import torch


@pytest.fixture(scope="module")
def one_process(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("one_process")):
        return distributed_fit.fit_all(1)[0]


@pytest.mark.parametrize("processes", [2, 3])
def test_uneven_shards_give_the_one_process_fit_on_every_rank(processes, one_process):
    command = [sys.executable, distributed_fit.__file__, str(processes)]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run(command, check=True, timeout=600, env=os.environ | loopback | {"OMP_NUM_THREADS": "1"})
    for rank in range(processes):
        results = torch.load(f"rank{rank}.pt")
        assert results.keys() == one_process.keys()
        for name, (forecast, ridge, score) in results.items():
            np.testing.assert_allclose(forecast, one_process[name][0], atol=1e-7, err_msg=name)
            assert (ridge, score) == pytest.approx(one_process[name][1:], rel=1e-5), name
