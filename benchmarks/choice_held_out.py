"""Every kind of model on Swissmetro: its held-out log-likelihood over five folds of people, and its time.

Run `python -m benchmarks.choice_held_out`.
"""

import time

import jax

import mdmjax as mdm
from benchmarks.choice_data import for_xlogit, swissmetro, xlogit_mixed
from benchmarks.harness import PUBLIC_DATA, duration, hardware
from mdmjax import choice

VARIED, DRAWS = ("time", "cost"), 256
RANDOM = {"random": dict.fromkeys(VARIED, "normal"), "draws": DRAWS}
LOGISTIC = {"noise": mdm.Logistic(0.0, 1.0)}
MODELS = {
    "Logit": {},
    "`Normal` noise": {"noise": mdm.Normal(0.0, 1.0)},
    "`Logistic` noise": LOGISTIC,
    "`Logistic` noise, `learn_scales`": {**LOGISTIC, "learn_scales": True},
    "`Logistic` noise, `scale_by`": {**LOGISTIC, "scale_by": VARIED},
    "Nested logit, train with car": {"nests": {"existing": ["TRAIN", "CAR"]}},
    f"Mixed logit, {DRAWS} draws for each choice": {**RANDOM, "by_panel": False},
    "Two latent classes, over the panel": {"classes": 2},
    f"Mixed logit, {DRAWS} draws, over the panel": RANDOM,
}


def seconds(call):
    start = time.perf_counter()
    call()
    return duration(time.perf_counter() - start)


def in_xlogit(data, options):
    """The time of the same model, if xlogit has it."""
    from xlogit import MultinomialLogit

    if "random" in options:
        return duration(xlogit_mixed(data, DRAWS, VARIED, by_panel=options.get("by_panel", True))[0])
    arguments = for_xlogit(data)
    return "" if options else seconds(lambda: MultinomialLogit().fit(**arguments))


def main():
    jax.config.update("jax_enable_compilation_cache", False)
    data, logit = swissmetro(PUBLIC_DATA), None
    print(hardware(), end="\n\n")
    print("| Model | Held-out log-likelihood | Gain over the logit (s.e.) | First fit | Warm fit | xlogit |")
    print("|---|---|---|---|---|---|")
    for name, options in MODELS.items():
        first, warm = (seconds(lambda options=options: choice.fit(data, **options)) for _ in range(2))
        found = choice.cross_validate(data, **options)
        gain = "" if logit is None else "{:+.0f} ({:.0f})".format(*found.gain_over(logit))
        logit = logit or found
        cells = [name, f"{found.log_likelihood:.1f}", gain, first, warm, in_xlogit(data, options)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
