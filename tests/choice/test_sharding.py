import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import mdmjax as mdm
from mdmjax import choice

from .sharded_fit import results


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
    assert report["predicted_rows"] == 2000 // devices and not report["gathers"]
    assert report["refusal"].startswith("Case 1996 chose 2, which is unavailable")


def test_two_devices_give_the_one_device_answer(logit_data):
    (report,) = run([])
    check(report, results(choice.fit(logit_data, mdm.Logistic(0.0, 1.0)), logit_data), devices=2)


def test_two_processes_give_the_one_process_answer(logit, logit_data):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for report in run([port, "0"], [port, "1"]):
        check(report, results(logit, logit_data), devices=4)
