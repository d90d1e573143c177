"""Supplies the states of a call with gate noise: given, remembered, or learned now."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..budget.learning import learning_share, max_effort, relearning_effort
from ..circuits.device import Device
from ..circuits.learning import LayerLearning, LayerModel, layer_models
from ..noise.generators import Generators
from ..noise.insertions import check_overhead
from ..noise.layers import Layer, on_wires
from ..noise.light_cones import NoisyCircuit, letter_sources
from ..options import ShadowOptions
from .acquisition import StateAcquisition
from .call import Call
from .state import State

_KEPT = 256


@dataclass
class _Learned:
    noise: Generators
    wires: set[int]
    timestamp: float
    effort: float


class NoiseStore:
    """The layers that one primitive has learned."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._learned: dict[Layer, _Learned] = {}

    def supply(
        self, call: Call, states: Sequence[State], *, to_precision: bool
    ) -> dict[Layer, Generators]:
        """The noise of every layer. It is learned again if its error would crowd a precision."""
        options = call.options
        if missing := self.missing(states, options, call.now):
            self.learn(call, missing)
        if options.pec is True and to_precision and (models := self.models(states)):
            circuits = zip(
                states, noisy_circuits(states, self.known(options), options), strict=True
            )
            cones = [(s.importance, s.sums.letters, noisy) for s, noisy in circuits if noisy]
            if all(n.overheads(terms).max() <= options.max_pec_overhead for _, terms, n in cones):
                share = max(learning_share(*cone) for cone in cones)
                so_far = min(self._learned[model.layer].effort for model in models)
                if effort := relearning_effort(share, so_far, max_effort(options)):
                    self.learn(call, models, effort)
        return self.known(options)

    def known(self, options: ShadowOptions) -> dict[Layer, Generators]:
        if not isinstance(options.pec, bool):
            return options.pec.generators
        return {layer: learned.noise for layer, learned in self._learned.items()}

    def models(self, states: Sequence[State]) -> list[LayerModel]:
        circuits = {(s.layered.layers, s.layered.wires): None for s in states if s.layered}
        return layer_models(self._device, list(circuits))

    def missing(
        self, states: Sequence[State], options: ShadowOptions, now: float
    ) -> list[LayerModel]:
        """What must be learned before these states can run."""

        def is_known(model: LayerModel) -> bool:
            known = self._learned.get(model.layer)
            if known is None or not known.wires >= set(model.wires):
                return False
            return max(now - known.timestamp, 0) < options.calibration_max_age

        return [m for m in self.models(states) if not is_known(m)] if options.pec is True else []

    def prepare(
        self,
        models: Sequence[LayerModel],
        options: ShadowOptions,
        rng: np.random.Generator,
        effort: float = 1,
    ) -> list[LayerLearning]:
        twirls, shots = (round(n * effort**0.5) for n in (options.pec_twirls, options.pec_shots))
        device, depths = self._device, options.pec_depths
        return [
            LayerLearning(device, *model, depths=depths, twirls=twirls, shots=shots, rng=rng)
            for model in models
        ]

    def learn(
        self, call: Call, models: Sequence[LayerModel], effort: float = 1
    ) -> dict[Layer, Generators]:
        """Learn some layers with ``effort`` times the usual shots."""
        learnings = self.prepare(models, call.options, call.rng, effort)
        arrived = call.learn([e for learning in learnings for e in learning.experiments])
        for (layer, wires, _), learning in zip(models, learnings, strict=True):
            self._learned.pop(layer, None)
            self._learned[layer] = _Learned(learning.fit(), set(wires), arrived, effort)
        for layer in list(self._learned)[: -max(_KEPT, 2 * len(models))]:
            del self._learned[layer]
        return {model.layer: self._learned[model.layer].noise for model in models}


def noisy_circuits(
    states: Sequence[State], noise: dict[Layer, Generators], options: ShadowOptions
) -> list[NoisyCircuit | None]:
    """For each state in layers, its noise and light cones."""
    circuits = [state.layered for state in states if state.layered]
    places = {(layer, layered.wires) for layered in circuits for layer in layered.layers}
    placed = {(layer, wires): noise[layer].on_wires(wires) for layer, wires in places}
    return [
        NoisyCircuit(
            tuple(on_wires(layer, layered.wires) for layer in layered.layers),
            tuple(placed[layer, layered.wires] for layer in layered.layers),
            letter_sources(layered.unitaries[1:]),
            tuple(layered.wires.index(qubit) for qubit in state.measurement.qubits),
            options.max_pec_overhead,
        )
        if (layered := state.layered)
        else None
        for state in states
    ]


def check_overheads(acquisitions: Sequence[StateAcquisition], options: ShadowOptions) -> None:
    """Refuse an estimator's states whose light cones cost too much."""
    for acquisition in acquisitions:
        precision = acquisition.state.precisions.min(initial=np.inf)
        if acquisition.noisy is not None and np.isfinite(precision):
            overhead, goal = acquisition.pec_overhead(), f"a precision of {precision:g}"
            plain_shots = acquisition.coverage.blind_shots / overhead
            check_overhead(overhead, options.max_pec_overhead, plain_shots, goal)
