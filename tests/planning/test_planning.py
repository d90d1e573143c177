import math

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_robust_shadows import planning

from ..support.cases import ENERGY, ghz, shadow_of, skewed
from ..support.samplers import DensitySampler


def test_the_optimum_of_the_multi_shot_paper():
    best = planning.best_allocation(2, 0.2, setting_cost=1000, shot_cost=1, budget=4.4e5)
    assert best == pytest.approx((378, 164, 0.00099), rel=0.005)
    assert planning.pauli_variance(2, 0.2, 4.4e5 / 1001, 1) == pytest.approx(0.020, abs=5e-4)


@pytest.mark.parametrize("expectation", [0, 0.05, 0.6, 1])
def test_the_best_allocation_matches_brute_force(expectation):
    shots = np.arange(1, 2000)
    least = planning.pauli_variance(3, expectation, 4030 // (30 + 2 * shots), shots).min()
    best = planning.best_allocation(3, expectation, setting_cost=30, shot_cost=2, budget=4030)
    assert best.variance <= least * (1 + 1e-9)
    assert best.num_settings * (30 + 2 * best.shots_per_setting) <= 4030


@pytest.mark.parametrize("shots", [1, 10])
def test_the_variance_of_a_sum_matches_experiment_and_its_bound(shots):
    variance = planning.pauli_sum_variance(ENERGY, Statevector(skewed()), 20_000, shots)
    shadow = shadow_of(DensitySampler(), skewed(), 20_000, shots, calibration=False)
    assert shadow.expectation(ENERGY, "mean").std == pytest.approx(np.sqrt(variance), rel=0.05)
    assert variance < planning.pauli_sum_variance_bound(ENERGY, 20_000, shots)


def test_the_corollaries_on_one_term():
    known = {"ZZ": 0.5}
    variance = 9 / 4 + 3 / 4 * 9 * 0.25 - 0.25
    assert planning.pauli_sum_variance_bound({"ZZ": 2}, 10, 4, known) == pytest.approx(
        0.4 * variance
    )
    settings = planning.settings_for_pauli_sum(
        {"ZZ": 2}, 4, epsilon=0.1, delta=0.05, expectations=known
    )
    assert settings == math.ceil(68 * math.log(40) * 400 * variance)


def test_the_bounds_of_the_robust_paper():
    goal = {"epsilon": 0.1, "delta": 0.05}
    calibration = 136 * math.log(40) * 1.1**2 * (1 + 1 / 16) ** 2 / (0.01 * (0.9 - 1 / 16) ** 2)
    estimation = 204 / 0.01 * math.log(2 * 7 / 0.05) * 1.1**2 / (0.9 - 1 / 16) ** 2
    assert planning.global_samples(4, 7, z_fidelity=0.9, **goal) == pytest.approx(
        (calibration, estimation), abs=1
    )
    calibration = 68 * 9 * (1 + 4 / 0.1) ** 2 * (2 * math.log(5) + math.log(40)) / 0.9**4
    estimation = 34 / 0.01 * 16 * math.log(2 * 7 / 0.05) * 1.1**2 / 0.9**4
    assert planning.local_samples(5, 2, 7, flip_probability=0.05, **goal) == pytest.approx(
        (calibration, estimation), abs=1
    )
    assert planning.global_preparation_bias(0.01, epsilon=0.1) == pytest.approx(0.12)
    assert planning.local_preparation_bias(0.01, 3, epsilon=0.1) == pytest.approx(0.16 * 8)
    with pytest.raises(ValueError, match="z_fidelity"):
        planning.global_calibration_samples(2, z_fidelity=0.2, **goal)


def test_depth_pays_for_long_paulis_and_good_gates_only():
    assert planning.recommend_depth(["IIIZ", "XIII"], backend=FakeFez()) == 0
    assert planning.recommend_depth("Z" * 8, backend=FakeFez()) >= 1
    for target in (random_statevector(2**7, seed=1), ghz(20)):
        assert planning.recommend_depth(target=target, gate_error=1e-3) >= 2
        assert planning.recommend_depth(target=target, gate_error=0.3) == 0
    with pytest.raises(ValueError, match="either"):
        planning.recommend_depth("Z")
