"""The one differential check that every target answers to, and the rule for missing tools."""

import os

import numpy as np
import pytest

from neurodec.targets import Options, find_target
from neurodec.targets.verify import verify


def need(present, what):
    """Skip for want of a tool, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"missing: {what}")


def need_target(target):
    status = find_target(target).status(target)
    need(status.ready, status.detail)


def open_engine(program, target, threads=1):
    need_target(target)
    return find_target(target).open_engine(program, Options(target, threads))


def assert_matches_reference(program, target, x):
    """Every layer agrees with the reference, on input that makes the neurons fire."""
    need_target(target)
    verdict = verify(program, x, Options(target))
    assert verdict.target == target
    assert verdict.passed, str(verdict.fault)
    if any(layer.spiking for layer in program.layers):
        assert verdict.spikes > 0, "silent neurons prove nothing"
    return verdict


def random_spikes(shape, batch=4, steps=30, rate=0.3, seed=0):
    return (np.random.default_rng(seed).random((batch, steps, *shape)) < rate).astype(np.float32)
