"""Made-up outcomes for a pilot, from which a forecast learns the variance to expect.

They come from the ideal state, with the readout errors that are known of the device, and with the
share of the shots that gate noise should take replaced by noise. A state that is too large to
simulate is taken to be all noise, which gives each term the variance 1.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator

from ..budget.status import RoundSize
from ..circuits.device import Device
from ..circuits.experiment import Experiment, FixedState, Preparation
from ..core.arrays import Array
from ..core.messages import ShadowJobError
from ..execution.backends.aer import AerRunner
from ..execution.backends.samplers import SamplerRunner
from ..execution.control import JobControl
from ..execution.executor import Executor
from ..execution.progress import Progress
from ..execution.runner import Runner
from ..execution.simulators.gate_noise import NoShortcutError
from ..execution.simulators.stim_sampler import StimSampler
from .acquisition import Acquisition, StateAcquisition
from .compiler import Compiler

# A state vector is simulated up to this width, and this many amplitudes times gates.
_MOST_QUBITS, _MOST_WORK = 16, 2**30
# Assumed of a device that reports nothing.
_TYPICAL_FLIP = 0.02


def rehearse(
    sizes: Mapping[Acquisition, RoundSize], compiler: Compiler, rng: np.random.Generator
) -> None:
    """Give each acquisition a round of made-up data."""
    dense, wide = AerRunner(AerSimulator()), SamplerRunner(StimSampler())
    for acquisition, size in sizes.items():
        experiment, finish = acquisition.start(size, rng)
        preparation, loss = experiment.preparation, 0.0
        if isinstance(acquisition, StateAcquisition):
            state = acquisition.state
            preparation = FixedState("", partial(state.compiled.bind, state.values))
            loss = compiler.gate_loss(state) or 0.0
            if state.absorption is not None:
                loss = max(1 - acquisition.pec_overhead() ** -0.5, 0)
        bits = _ideal_bits(experiment, preparation, dense, wide, rng)
        lost = rng.random(bits.shape[:2]) < loss
        bits[lost] = rng.integers(2, size=bits[lost].shape)
        rates = np.array([_flip_rates(compiler.device, q) for q in experiment.measurement.qubits])
        experiment.bits = bits ^ (rng.random(bits.shape) < np.where(bits, rates[:, 1], rates[:, 0]))
        experiment.received[:] = experiment.shots
        finish()


def _ideal_bits(
    like: Experiment,
    preparation: Preparation,
    dense: Runner,
    wide: Runner,
    rng: np.random.Generator,
) -> Array:
    circuit = preparation.circuit
    used = {qubit for item in circuit.data if item.name != "barrier" for qubit in item.qubits}
    width = len({circuit.find_bit(qubit).index for qubit in used}.union(like.measurement.qubits))
    small = width <= _MOST_QUBITS and len(circuit.data) << width <= _MOST_WORK
    experiment = Experiment(preparation, like.measurement, like.settings, like.shots)
    with suppress(ValueError, QiskitError, ShadowJobError):
        executor = Executor(dense if small else wide, JobControl(), Progress(False), 10**7, True)
        executor.run([experiment], rng)
        return experiment.bits
    return rng.integers(2, size=like.bits.shape, dtype=np.uint8)


def _flip_rates(device: Device, qubit: int) -> tuple[float, float]:
    if device.flip_rates is not None:
        with suppress(NoShortcutError):
            return device.flip_rates(qubit)
    reported = device.reported_error("measure", (qubit,))
    return (_TYPICAL_FLIP if reported is None else reported,) * 2
