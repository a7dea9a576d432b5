"""Every kind of model on two public panels: its held-out log-likelihood over five folds of people.

Run `python -m benchmarks.choice_held_out`.
"""

import mdmjax as mdm
from benchmarks.choice_data import swissmetro, yogurt
from benchmarks.harness import PUBLIC_DATA
from mdmjax import choice

# The data, the features that vary between people, and a nest.
PANELS = {
    "Swissmetro": (swissmetro, ("time", "cost"), ["TRAIN", "CAR"]),
    "Yogurt": (yogurt, ("price", "feat"), ["dannon", "yoplait"]),
}


def models(varied, nest):
    logistic, random = {"noise": mdm.Logistic(0.0, 1.0)}, {"random": dict.fromkeys(varied, "normal")}
    return {
        "Logit": {},
        "`Normal` noise": {"noise": mdm.Normal(0.0, 1.0)},
        "`Logistic` noise": logistic,
        "`Logistic` noise, `learn_scales`": {**logistic, "learn_scales": True},
        "`Logistic` noise, `scale_by`": {**logistic, "scale_by": varied},
        "Nested logit": {"nests": {"nest": nest}},
        "Mixed logit, for each choice": {**random, "by_panel": False},
        "Two latent classes, over the panel": {"classes": 2},
        "Mixed logit, over the panel": random,
    }


def main():
    for title, (read, *settings) in PANELS.items():
        data, logit = read(PUBLIC_DATA), None
        print(f"\n| {title} | Held-out log-likelihood | Gain over the logit (s.e.) |\n|---|---|---|")
        for name, options in models(*settings).items():
            try:
                found = choice.cross_validate(data, **options)
            except choice.FitError as error:
                print(f"| {name} | no maximum | {error} |", flush=True)
                continue
            gain = "" if logit is None else "{:+.0f} ({:.0f})".format(*found.gain_over(logit))
            logit = logit or found
            print(f"| {name} | {found.log_likelihood:.1f} | {gain} |", flush=True)


if __name__ == "__main__":
    main()
