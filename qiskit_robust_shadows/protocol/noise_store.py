"""Supplies the states of a run with gate noise: given, remembered, or learned now."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..circuits.device import Device
from ..circuits.experiment import Experiment
from ..circuits.learning import LayerLearning
from ..noise.generators import Generators
from ..noise.insertions import check_overhead
from ..noise.layer_noise import LayerNoise
from ..noise.layers import Layer, on_wires
from ..noise.light_cones import NoisyCircuit, letter_sources
from .options import DEFAULT_MAX_SHOTS, ShadowOptions
from .subjects import State

_KEPT = 256
_MOST_EFFORT = 16
_USUAL_CIRCUITS = 18


class Lesson(NamedTuple):
    """A layer to learn, the qubits that it may disturb, and which of those are neighbours."""

    layer: Layer
    wires: tuple[int, ...]
    edges: list[tuple[int, int]]


@dataclass
class _Learned:
    noise: Generators
    wires: set[int]
    timestamp: float
    effort: float


def lessons_for(
    device: Device, circuits: Sequence[tuple[Sequence[Layer], Sequence[int]]]
) -> list[Lesson]:
    """One lesson for each distinct layer among circuits, given as their layers and wires."""
    wires: dict[Layer, set[int]] = {}
    pairs: dict[Layer, set[tuple[int, int]]] = {}
    for layers, qubits in circuits:
        used = {(min(pair), max(pair)) for layer in layers for _, pair in layer}
        for layer in layers:
            wires.setdefault(layer, set()).update(qubits)
            pairs.setdefault(layer, set()).update(used if len(used) <= 2 * len(qubits) else ())
            pairs[layer].update((min(pair), max(pair)) for _, pair in layer)
    return [
        Lesson(
            layer,
            tuple(order := sorted(wires[layer])),
            sorted(pairs[layer].union(device.neighbours(order))),
        )
        for layer in wires
    ]


def most_effort(options: ShadowOptions) -> float:
    """How many times its usual shots a layer may get when it is learned again for a precision."""
    if options.max_shots == DEFAULT_MAX_SHOTS:
        return _MOST_EFFORT
    usual = _USUAL_CIRCUITS * len(options.pec_depths) * options.pec_twirls * options.pec_shots
    return min(options.max_shots / usual, _MOST_EFFORT)


def prepare_lessons(
    device: Device,
    lessons: Sequence[Lesson],
    options: ShadowOptions,
    effort: float,
    rng: np.random.Generator,
) -> list[LayerLearning]:
    twirls, shots = (round(size * effort**0.5) for size in (options.pec_twirls, options.pec_shots))
    return [
        LayerLearning(
            device, *lesson, depths=options.pec_depths, twirls=twirls, shots=shots, rng=rng
        )
        for lesson in lessons
    ]


class NoiseStore:
    """The layers that one primitive has learned."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._learned: dict[Layer, _Learned] = {}

    def lessons(self, states: Sequence[State]) -> list[Lesson]:
        circuits = {(s.layered.layers, s.layered.wires): None for s in states if s.layered}
        return lessons_for(self._device, list(circuits))

    def missing(self, states: Sequence[State], options: ShadowOptions, now: float) -> list[Lesson]:
        """What must be learned before these states can run."""

        def is_known(lesson: Lesson) -> bool:
            known = self._learned.get(lesson.layer)
            if known is None or not known.wires >= set(lesson.wires):
                return False
            return max(now - known.timestamp, 0) < options.calibration_max_age

        return [x for x in self.lessons(states) if not is_known(x)] if options.pec is True else []

    def learn(
        self,
        lessons: Sequence[Lesson],
        options: ShadowOptions,
        rng: np.random.Generator,
        run: Callable[[Sequence[Experiment]], float],
        effort: float = 1,
    ) -> None:
        """Learn layers. ``run`` measures experiments and returns when their outcomes arrived."""
        learnings = prepare_lessons(self._device, lessons, options, effort, rng)
        arrived = run([experiment for learning in learnings for experiment in learning.experiments])
        for lesson, learning in zip(lessons, learnings, strict=True):
            self._learned.pop(lesson.layer, None)
            self._learned[lesson.layer] = _Learned(
                learning.fit(), set(lesson.wires), arrived, effort
            )
        for layer in list(self._learned)[: -max(_KEPT, 2 * len(lessons))]:
            del self._learned[layer]

    def as_layer_noise(self, layers: Sequence[Layer], width: int) -> LayerNoise:
        noise = LayerNoise({})
        for layer in layers:
            noise._add(layer, self._learned[layer].noise, width)
        return noise

    def known(self) -> dict[Layer, Generators]:
        return {layer: learned.noise for layer, learned in self._learned.items()}

    def effort_needed(self, states: Sequence[State], options: ShadowOptions) -> float:
        """How much longer learning should be, so that it leaves room for the precision wanted."""
        worst, efforts = 0.0, []
        for state in states:
            if state.noisy is not None and state.layered is not None:
                worst = max(worst, _learning_share(state, state.noisy))
                efforts += [self._learned[layer].effort for layer in state.layered.layers]
        effort, most = min(efforts, default=1), most_effort(options)
        return min(effort * worst / 0.2, most) if worst > 0.4 and effort < most / 2 else 0


def attach(states: Sequence[State], noise: dict[Layer, Generators], options: ShadowOptions) -> None:
    """Give each state with layers its noise and light cones."""
    on_those_wires: dict[tuple[Layer, tuple[int, ...]], Generators] = {}
    for state in states:
        if (layered := state.layered) is None:
            continue
        wires = layered.wires
        for layer in layered.layers:
            if layer not in noise:
                raise ValueError(
                    f"The given LayerNoise lacks the layer {list(layer)} of this circuit. Learn it "
                    "with learn_noise(circuit), or set pec=True. Barriers fix where layers are cut."
                )
            if (layer, wires) not in on_those_wires:
                on_those_wires[layer, wires] = noise[layer].on_wires(wires)
        state.noisy = NoisyCircuit(
            tuple(on_wires(layer, wires) for layer in layered.layers),
            tuple(on_those_wires[layer, wires] for layer in layered.layers),
            letter_sources(layered.unitaries[1:]),
            tuple(wires.index(qubit) for qubit in state.measurement.qubits),
            options.max_pec_overhead,
        )


def check_overheads(states: Sequence[State], options: ShadowOptions) -> None:
    """Refuse an estimator's states whose light cones cost too much."""
    for state in states:
        if state.noisy is not None and np.isfinite(state.precisions).any():
            overheads = state.overheads()
            shots = (state.importance @ (overheads / state.plan.hit_rates())).max()
            goal = f"a precision of {state.precisions.min():g}"
            check_overhead(overheads.max(), options.max_pec_overhead, shots / overheads.max(), goal)


def _learning_share(state: State, noisy: NoisyCircuit) -> float:
    """A guess, before any data, at the share of the squared precision that the rates take up.

    Each term is taken to be half its largest size, and to move with the sum of its cone's rates.
    """
    reach = state.importance.sqrt() @ (noisy.cones(state.sums.letters) != 0).astype(np.float32)
    shifts: dict[Generators, np.ndarray] = {}
    for noise, span in zip(noisy.noise, noisy.spans, strict=True):
        shifts[noise] = shifts.get(noise, 0) + 0.5 * reach[:, span] @ noise.spread
    return float(np.max(sum((shift**2).sum(axis=1) for shift in shifts.values())))
