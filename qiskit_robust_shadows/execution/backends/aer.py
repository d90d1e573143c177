"""Runs on Aer directly: the ideal default, an ``AerSimulator``, or one of IBM's fake devices."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from ...circuits.device import Device
from ...circuits.experiment import Pub
from ...core.arrays import Array
from ...core.caching import BoundedCache, digest
from ..runner import LazyJob, Request, Runner, Submitted
from ..simulators.gate_noise import GateNoise, ModelNoise, NoShortcutError, TargetNoise
from ..simulators.noise_models import model_digest, model_from_target, trimmed_model
from ..simulators.plain_aer import PlainAer
from ..simulators.shortcut import Shortcut

# Any other method is an approximation or a choice of the user's, which the shortcut would undo.
_EXACT_METHODS = ("automatic", "statevector", "density_matrix")


def describe(backend: BackendV2) -> Device:
    """The constraints of any backend."""
    target = backend.target
    model = getattr(backend.options, "noise_model", None)
    coupled = target.build_coupling_map() is not None
    is_aer = isinstance(backend, AerSimulator)
    return Device(
        operations=frozenset(target.operation_names),
        target=target if coupled else None,
        noisy=frozenset(model.noise_instructions if model else ()),
        rep_delay=getattr(backend, "default_rep_delay", None) or 0.0,
        is_ideal=is_aer and not coupled and model is None,
    )


def identify(backend: BackendV2) -> str:
    """A real device is known by its name, and a simulator by its noise as well."""
    if isinstance(backend, AerSimulator):
        return digest(backend.name, model_digest(backend.options.noise_model))
    if isinstance(backend, GenericBackendV2):  # all of one size share a name
        return digest(backend.name, [dict(entries) for entries in backend.target.values()])
    return backend.name


def gate_noise(backend: BackendV2) -> GateNoise:
    """The noise that a simulator, or a simulation of a device, has now."""
    model = getattr(backend.options, "noise_model", None)
    if model is not None or isinstance(backend, AerSimulator):
        return ModelNoise(model)
    return TargetNoise(backend.target)


class AerRunner(Runner):
    """Takes the shortcut for each pub that allows it, and gives the others to Aer as they are."""

    def __init__(self, backend: BackendV2) -> None:
        self.device, self._backend = describe(backend), backend
        self._simulator = backend if isinstance(backend, AerSimulator) else AerSimulator()
        self._device_models: BoundedCache[NoiseModel] = BoundedCache(8)
        self._shortcut = Shortcut(self._simulator)
        self._plain = PlainAer(self._simulator, self.device.target is not None, self._model_on)

    def identity(self) -> str:
        return identify(self._backend)

    def submit(self, request: Request) -> Submitted:
        return LazyJob(lambda: self._run(request))

    def _model_on(self, qubits: frozenset[int]) -> NoiseModel | None:
        model = getattr(self._backend.options, "noise_model", None)
        if model is not None:
            return trimmed_model(model, qubits)
        if self._simulator is self._backend:
            return None
        key = qubits, gate_noise(self._backend).key
        return self._device_models.get(key, lambda: model_from_target(self._backend.target, qubits))

    def _run(self, request: Request) -> list[Array]:
        pubs, rng = request.pubs(), np.random.default_rng(request.seed)
        outcomes = dict(self._by_shortcut(pubs, request, rng))
        rest = [index for index in range(len(pubs)) if index not in outcomes]
        found = self._plain.run([pubs[index] for index in rest], request.shots, rng, request.tick)
        outcomes |= dict(zip(rest, found, strict=True))
        return [
            outcomes[index].reshape(*pub.values.shape[:-1], request.shots, -1)
            for index, pub in enumerate(pubs)
        ]

    def _by_shortcut(
        self, pubs: list[Pub], request: Request, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array]]:
        simulator = self._simulator
        overridden = getattr(simulator.run, "__func__", None) is not AerSimulator.run
        if overridden or simulator.options.method not in _EXACT_METHODS:
            return
        with suppress(NoShortcutError):
            noise = gate_noise(self._backend)
            for index, pub in enumerate(pubs):
                with suppress(NoShortcutError):
                    bits = self._shortcut.run(pub, request.shots, noise, rng, request.tick)
                    request.tick(len(bits) * request.shots)
                    yield index, bits
