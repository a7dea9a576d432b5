"""Held-out log-likelihood on Swissmetro, by five-fold cross-validation over respondents.

Run `python -m benchmarks.choice_held_out`.
"""

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.choice_data import swissmetro
from benchmarks.harness import PUBLIC_DATA
from mdmjax import choice

FOLDS = 5


def held_out(data, noise, learn_scales):
    """Each respondent's log-likelihood, under the model that was fitted without that respondent's fold."""
    _, respondent = np.unique(data.panel, return_inverse=True)
    fold = (np.random.default_rng(0).permutation(respondent.max() + 1) % FOLDS)[respondent]
    chances = np.empty(len(data))
    for left_out in range(FOLDS):
        # Weights of 0 leave the fold out and keep the shapes, so that one compilation serves all folds.
        training = choice.Data(data.features, data.chosen, data.available, fold != left_out)
        predicted = choice.fit(training, noise, learn_scales).predict(training)
        chances[fold == left_out] = predicted[np.arange(len(data)), data.chosen][fold == left_out]
    return np.bincount(respondent, np.log(chances))


def main():
    jax.config.update("jax_enable_x64", True)
    data = swissmetro(PUBLIC_DATA)
    families = [mdm.Exponential(1.0), mdm.Normal(0.0, 1.0), mdm.Logistic(0.0, 1.0), mdm.Gumbel(0.0, 1.0)]
    logit = held_out(data, families[0], False)
    print(f"{len(data):,} choices by {len(logit)} respondents. The logit is the first row.\n")
    print("| Noise | Scales | Held-out log-likelihood | Gain over the logit | Its standard error |")
    print("|---|---|---|---|---|")
    for noise in families:
        for learn_scales in (False, True):
            scores = held_out(data, noise, learn_scales)
            gains = scores - logit
            print(
                f"| {type(noise).__name__} | {'learned' if learn_scales else 'equal'} | {scores.sum():.1f} "
                f"| {gains.sum():+.1f} | {gains.std(ddof=1) * np.sqrt(len(gains)):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
