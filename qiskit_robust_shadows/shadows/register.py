"""Maps the qubits that a user names to the columns of a shadow."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..core.messages import check_qubits, warn
from ..core.observables import PauliSums


@dataclass(frozen=True)
class Register:
    """The user's view of a shadow.

    Attributes:
        num_qubits: The logical width.
        qubits: The logical qubit of each column.
        device_width: The width of the transpiled circuit, if the user's circuit was one.
        placed: In that case, that circuit's qubit for each column.
    """

    num_qubits: int
    qubits: tuple[int, ...]
    device_width: int | None = None
    placed: tuple[int, ...] = ()

    def columns(self, qubits: Iterable[int] | None) -> list[int]:
        """The columns of some logical qubits, or of all measured ones."""
        if qubits is None:
            return list(range(len(self.qubits)))
        named = check_qubits(qubits, self.num_qubits)
        _check_measured(named, self.qubits)
        return [self.qubits.index(qubit) for qubit in named]

    def on_columns(
        self,
        sums: PauliSums,
        qubits: Iterable[int] | None = None,
        layout: str | None = None,
    ) -> PauliSums:
        """Rewrite observables so that their qubits are the columns."""
        if layout not in (None, "logical", "device"):
            raise ValueError(f"layout must be 'logical' or 'device', not {layout!r}.")
        if qubits is not None:
            named = check_qubits(qubits, self.num_qubits)
            if len(named) != sums.num_qubits:
                raise ValueError(
                    f"The observable acts on {sums.num_qubits} qubits, but {len(named)} are named."
                )
            sums, layout = sums.placed(named, self.num_qubits), "logical"
        logical = sums.num_qubits == self.num_qubits and layout != "device"
        device = sums.num_qubits == self.device_width and layout != "logical"
        if not (logical or device):
            other = f" ({self.device_width} on the device)" if self.device_width else ""
            raise ValueError(
                f"The observable acts on {sums.num_qubits} qubits, but the shadow is of "
                f"{self.num_qubits}{other}. Match the width, or name its qubits with qubits=."
            )
        if logical and device and self.placed != self.qubits:
            warn(
                "The transpiled circuit permutes its qubits and fills the device, so an "
                "observable could be in either order. It is read in device order, as after "
                "apply_layout. Pass layout='logical' or layout='device' to say which you mean."
            )
        labels = self.placed if device else self.qubits
        _check_measured(sums.touched, labels)
        return sums.on_columns(labels)


def _check_measured(needed: tuple[int, ...], measured: tuple[int, ...]) -> None:
    if missing := sorted(set(needed) - set(measured)):
        raise ValueError(
            f"Qubits {missing} were not measured: this shadow covers qubits {list(measured)}. "
            "An estimator measures only what its observables touch, a sampler all logical qubits."
        )
