from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import pauli_error

from qiskit_robust_shadows import (
    Brickwork,
    Calibration,
    StimSampler,
    Tailored,
    UnresolvedAttenuationError,
)

from ..support.cases import assert_within, readout_attenuation, readout_noise, shadow_of
from ..support.samplers import DensitySampler


def calibrate(mode, width, ensemble, settings, shots=1):
    zeros = shadow_of(
        mode, QuantumCircuit(width), settings, shots, ensemble=ensemble, calibration=False
    )
    return Calibration.from_shadow(zeros)


@pytest.mark.parametrize(("depth", "rank"), [(1, 4), (2, 8)])
def test_low_ranks_describe_the_frame_within_statistical_error(depth, rank):
    direct = calibrate(StimSampler(readout_noise(cz=0.02)), 8, Brickwork(depth), 30_000)
    fitted = direct.fit_tensor_train(rank)
    assert max(fitted.ranks) <= rank
    supports = np.array(list(product([False, True], repeat=8))[1:])
    first, second = (c.look_up(supports, "hits", 1) for c in (direct, fitted))
    scores = (first.values - second.values) / np.sqrt(first.variances)
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3
    assert second.variances[-1] < first.variances[-1] / 2


def test_the_rank_grows_where_the_noise_is_correlated():
    flips = [(pauli_error([("XX", 0.1), ("II", 0.9)]), [1, 2])]
    fitted = calibrate(DensitySampler(flips), 4, "local", 12_000, 5).fit_tensor_train(4)
    assert fitted.ranks == (1, 2, 1)
    assert_within(fitted.attenuation([1, 2]), 1, 0.02)
    assert_within(fitted.attenuation([0, 1]), 0.8, 0.02)


def test_haar_gates():
    mode = DensitySampler([(pauli_error([("X", 0.1), ("I", 0.9)]), [0])])
    direct = calibrate(mode, 3, Brickwork(2, "haar"), 10_000, 2)
    value, std = direct.attenuation([0, 1])
    assert_within((direct.fit_tensor_train(4).attenuation([0, 1]).value, std), value, 0.03)


def test_a_fit_resolves_a_support_that_no_setting_hit_and_its_error_reaches_the_result():
    mode = StimSampler(readout_noise(12))
    direct = calibrate(mode, 12, "local", 5000)
    shadow = shadow_of(
        mode, QuantumCircuit(12), 200, 200, ensemble=Tailored("Z" * 12), calibration=direct
    )
    with pytest.raises(UnresolvedAttenuationError):
        shadow.expectation("Z" * 12)
    fitted = direct.fit_tensor_train(2)
    assert_within(fitted.attenuation(range(12)), readout_attenuation(range(12)), 0.03)
    found = shadow.with_calibration(fitted).expectation("Z" * 12)
    assert_within(found, 1, 0.1)
    value, std = fitted.attenuation(range(12))
    assert found.std > found.value * std / value


def test_a_global_calibration_is_refused():
    with pytest.raises(ValueError, match="already pools"):
        calibrate(StimSampler(), 2, "global", 10).fit_tensor_train(2)
