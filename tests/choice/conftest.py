import numpy as np
import pytest
from scipy import stats

import mdmjax as mdm
from mdmjax import choice
from mdmjax.choice._estimation import blocks

from . import reference


@pytest.fixture(scope="package")
def logit_data():
    return choice.Data(*reference.simulate(stats.expon()), names=reference.NAMES, panel=np.arange(2000) % 97)


@pytest.fixture(scope="package")
def logit(logit_data):
    return choice.fit(logit_data)


@pytest.fixture(scope="package")
def scaled_data():
    """Drawn with normal noise of scales 1, 0.5 and 2."""
    arrays = reference.simulate(stats.norm(0, [1.0, 0.5, 2.0]))
    return choice.Data(*arrays, names=reference.NAMES, alternatives=["a", "b", "c"])


@pytest.fixture(scope="package")
def scaled(scaled_data):
    return choice.fit(scaled_data, mdm.Normal(0.0, 1.0), learn_scales=True)


@pytest.fixture
def small_blocks(monkeypatch):
    """Fits that run to their step limit need few cases, and no time spent on padding."""
    monkeypatch.setattr(blocks, "_MOST_CASES", 512)
