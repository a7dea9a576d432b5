"""Fit on two simulated CPU devices in each process, and print the results as JSON.

Run `python -m tests.choice.sharded_fit`, or give `PORT RANK` to be one of two processes on loopback.
"""

import json
import sys

import jax
import numpy as np
from scipy import stats

from . import reference

PANEL = np.arange(2000) % 97
PEOPLE = np.arange(2000) // 8  # some straddle two devices, and none two processes
CLASSES = {"classes": 2, "starts": 1, "fixed": {"price[class 1]": -0.4, "membership[class 2]": 0.0}}


def results(model, data):
    return {
        "coefficients": model.coefficients.tolist(),
        "classical": model.standard_errors.tolist(),
        "robust": model.robust_standard_errors.tolist(),
        "clustered": model.clustered_standard_errors.tolist(),
        "log_likelihood": model.log_likelihood,
        "score": model.score(data),
        "elasticities": model.elasticities(data, "price").tolist(),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    processes, rank = 1, 0
    if sys.argv[1:]:
        address, processes, rank = f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2])
        jax.distributed.initialize(
            address, processes, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )

    from mdmjax import choice

    kind = jax.sharding.AxisType.Auto if processes == 1 else jax.sharding.AxisType.Explicit
    mesh = jax.make_mesh((jax.device_count(),), ("cases",), (kind,))
    sharding = jax.NamedSharding(mesh, jax.P("cases"))

    def spread(array):
        """Each process hands over only its own rows."""
        return jax.make_array_from_process_local_data(sharding, np.array_split(array, processes)[rank])

    features, chosen, available = reference.simulate(stats.expon())
    arrays = spread(features), spread(chosen), spread(available)
    data = choice.Data(*arrays, names=reference.NAMES, panel=spread(PANEL))
    with jax.set_mesh(mesh):
        model = choice.fit(data)
        report = results(model, data)
    report["predicted_rows"] = model.predict(data).addressable_shards[0].data.shape[0]

    whole_people = choice.Data(*arrays, names=reference.NAMES, panel=spread(PEOPLE))
    report["classes"] = choice.fit(whole_people, **CLASSES).log_likelihood
    try:
        choice.Data(arrays[0], spread(np.where(np.arange(2000) == 1996, 2, chosen)), arrays[2])
    except ValueError as error:
        report["refusal"] = str(error)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
