"""Runs through IBM Runtime's ``Sampler``. Only this file imports ``qiskit_ibm_runtime``."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, IBMBackend, Sampler, Session
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ...core.caching import digest
from ..packing import Pub
from ..runner import LazyJob, Request, Runner, SamplerJob, Submitted
from .aer import AerRunner, active_qubits, describe, identify
from .samplers import fetch_from

# Local mode rebuilds the whole device's noise for every job, which takes seconds above this size.
_LARGE_DEVICE = 16


def runner_for(mode: Any) -> Runner | None:
    """The runner for anything that Runtime should handle, or None for all else."""
    if isinstance(mode, Sampler):
        return RuntimeRunner(mode, configured=True)
    if isinstance(mode, Session | Batch | IBMBackend):
        return RuntimeRunner(Sampler(mode=mode), configured=False)
    if isinstance(mode, FakeBackendV2) and getattr(mode.run, "__func__", None) is FakeBackendV2.run:
        return AerRunner(mode)
    if mode is None:
        try:
            return RuntimeRunner(Sampler(), configured=False)
        except ValueError:
            return None  # no session is open
    if type(mode).__module__.startswith("qiskit_ibm_runtime") and not isinstance(mode, BackendV2):
        raise TypeError(
            f"{type(mode).__name__} from {type(mode).__module__} cannot be the mode. Give a "
            "backend, a Session, a Batch, or the top-level qiskit_ibm_runtime.Sampler."
        )
    return None


class RuntimeRunner(Runner):
    """Every job goes through one ``Sampler``, so calibration and data share its options."""

    def __init__(self, sampler: Sampler, *, configured: bool) -> None:
        self._sampler, self._backend = sampler, sampler.backend()
        self._is_local = not isinstance(self._backend, IBMBackend)
        self.device = describe(self._backend)
        self.is_remote = not self._is_local
        self.in_session = self.is_remote and sampler.mode is not None
        if not self._is_local:
            self.max_row_shots = getattr(self._backend, "max_shots", None) or 10**7
        stand_in = self._is_local and not configured and self._backend.num_qubits > _LARGE_DEVICE
        fake = isinstance(self._backend, FakeBackendV2 | AerSimulator)
        self._trimmer = (
            AerRunner(self._backend) if stand_in and fake and self.device.target else None
        )
        self.check()

    def check(self) -> None:
        options = self._sampler.options
        if options.twirling.enable_gates or options.twirling.enable_measure:
            raise ValueError(
                "The Sampler's own twirling would change the shots of each setting. Set "
                "twirling.enable_gates and twirling.enable_measure to False: the measurement is "
                "always twirled here, and pec=True twirls the gates."
            )
        if not options.execution.init_qubits:
            raise ValueError(
                "With execution.init_qubits=False a shot does not start from all zeros, which the "
                "calibration needs. Set it to True."
            )
        if options.execution.meas_type != "classified":
            raise ValueError("Shadows need bits. Set execution.meas_type to 'classified'.")

    def ready(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self.is_remote and "rzz" in circuit.count_ops():
            angles = [float(item.params[0]) for item in circuit.data if item.name == "rzz"]
            if not 0 <= min(angles) <= max(angles) <= np.pi / 2 + 1e-10:
                raise ValueError(
                    "IBM devices take rzz angles from 0 to π/2 only. Fold the angles into that "
                    "range, or use the backend without fractional gates."
                )
        return circuit

    def identity(self) -> str:
        options = self._sampler.options
        physical = options.execution.model_dump(), options.dynamical_decoupling.model_dump()
        return digest(identify(self._backend), physical)

    def submit(self, request: Request) -> Submitted:
        seeded = request.repeatable or self._sampler.options.simulator.seed_simulator is not None
        if self._is_local and (seeded or self._trimmer):
            return LazyJob(lambda: self._simulate(request, seeded))
        return SamplerJob(self._sampler.run(request.pubs(), shots=request.shots))

    def fetch(self, job_id: str) -> Submitted | None:
        return None if self._is_local else fetch_from(self._backend.service, job_id)

    def _simulate(self, request: Request, seeded: bool) -> list[Any]:
        pubs = request.pubs()
        sampler = self._local_sampler(pubs)
        seeds = np.random.default_rng(request.seed)
        results: list[Any] = []
        # Local mode starts every pub from the same seed, so each needs a job of its own.
        for part in ([pub] for pub in pubs) if seeded else [pubs]:
            sampler.options.simulator.seed_simulator = (
                int(seeds.integers(2**48)) if seeded else None
            )
            results += sampler.run(part, shots=request.shots).result()
            request.tick(0)
        return results

    def _local_sampler(self, pubs: Sequence[Pub]) -> Sampler:
        options = copy.deepcopy(self._sampler.options)
        if self._trimmer is None:
            sampler = copy.copy(self._sampler)
            sampler.options = options
            return sampler
        noise = self._trimmer.noise_on(active_qubits(circuit for circuit, _ in pubs))
        return Sampler(mode=AerSimulator(noise_model=noise), options=options)
