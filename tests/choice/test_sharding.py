import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mdmjax import choice

from .sharded_fit import CLASSES, PEOPLE, results

pytestmark = pytest.mark.slow


def run(*argument_lists):
    command = [sys.executable, "-m", "tests.choice.sharded_fit"]
    root = Path(__file__).parents[2]
    workers = [
        subprocess.Popen([*command, *arguments], cwd=root, stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def check(report, expected, devices):
    for field, value in expected.items():
        np.testing.assert_allclose(report[field], value, rtol=1e-10, err_msg=field)
    assert report["predicted_rows"] == 2000 // devices
    assert report["refusal"].startswith("Case 1996 chose 2, which is unavailable")


@pytest.fixture(scope="module")
def expected(logit, logit_data):
    people = choice.Data(
        logit_data.features, logit_data.chosen, logit_data.available, names=logit.names, panel=PEOPLE
    )
    return results(logit, logit_data) | {"classes": choice.fit(people, **CLASSES).log_likelihood}


def test_two_devices_give_the_one_device_answer(expected):
    (report,) = run([])
    check(report, expected, devices=2)


def test_two_processes_give_the_one_process_answer(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for report in run([port, "0"], [port, "1"]):
        check(report, expected, devices=4)
