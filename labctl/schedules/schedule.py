"""`Schedule`: a list of configurations, their matrices, and the form in which a run stores it."""

import io
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from labctl.physics import fock, hw
from labctl.physics.fock import Array, dagger
from labctl.schedules.kind import Goal, ScheduleKind

# Losses are stored in thousandths of a dB (mdB), and a factor of 10 in power is 10 dB.
MDB_PER_DECADE = 10_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Configurations, each the DQC1 circuit of a mode unitary U = Q diag(exp(i phases)) Q^dagger.

    Configurations that share the eigenbasis Q form a family. With one bucket for each mode, and
    for the user's own unitaries, a configuration is Q^dagger alone. The fields are a stored format.

    Attributes:
        name: The name of its `kind`.
        goal: What its counts determine; see `Goal`.
        label_names, labels: Columns that name a configuration, and (configurations, columns).
        family: (configurations,) indices into `bases` and `frames`.
        phases: (configurations, M) eigenphases of U.
        share: (configurations,) relative exposure, with mean 1.
        bases, frames: (families, M, M), the eigenbasis Q and the W of T(W, V).
        observables: (K, M, M) mode unitaries whose expectation values it measures.
        undone_mdb, offsets: If the settings undo the inputs' losses, those losses (M,) in
            thousandths of a dB. With a circuit, also each configuration's offset t; cos(phases)
            are then the eigenvalues of c H + t. `undoing` has the equations.
        seconds: (configurations,), the exposures that an imported table states, if it does.
    """

    name: str
    modes: int
    photons: int
    buckets: int
    goal: Goal
    label_names: tuple[str, ...]
    labels: Array
    family: Array
    phases: Array
    share: Array
    bases: Array
    frames: Array
    observables: Array
    observable_names: tuple[str, ...]
    undone_mdb: Array | None = None
    offsets: Array | None = None
    seconds: Array | None = None

    def __len__(self) -> int:
        return len(self.family)

    @cached_property
    def _fingerprint(self) -> tuple[object, ...]:
        arrays = (self.family, self.phases, self.bases, self.observables, self.passed)
        return self.name, self.modes, self.photons, *(array.tobytes() for array in arrays)

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        """Whether both measure the same, whatever their labels and shares."""
        return isinstance(other, Schedule) and self._fingerprint == other._fingerprint

    @property
    def kind(self) -> ScheduleKind:
        """Its entry in `table.KINDS`."""
        return _kinds()[self.name]

    @property
    def gives_operators(self) -> bool:
        """Whether it measures every <L(k, l)>."""
        return self.goal in ("hw", "fock")

    @property
    def gives_rho_hw(self) -> bool:
        """Whether it measures every <L(k, l)>, and those make up a density matrix."""
        return self.gives_operators and hw.has_reduced_state(self.modes, self.photons)

    @property
    def undoes_losses(self) -> bool:
        """Whether its settings compensate for unequal losses at the inputs; see `undoing`."""
        return self.undone_mdb is not None

    @property
    def has_norm(self) -> bool:
        """Whether one configuration measures the normalisation 1 / <S> of `undoing`."""
        return self.offsets is not None

    @property
    def passed(self) -> Array:
        """The power transmission S (M,) that the settings assume for each input."""
        if self.undone_mdb is None:
            return np.ones(self.modes)
        return np.asarray(10.0 ** (-self.undone_mdb / MDB_PER_DECADE))

    @property
    def is_direct(self) -> bool:
        """Whether every mode has its own detector, and there is no DQC1 circuit."""
        return self.kind.bucket_per_mode

    @property
    def has_circuit(self) -> bool:
        """Whether a configuration is a DQC1 circuit, and not Q^dagger alone."""
        return not (self.kind.bucket_per_mode or self.kind.names_own_buckets)

    @property
    def has_a_and_b(self) -> bool:
        """Whether its buckets are named A and B, and not numbered."""
        return self.buckets == 2 and not self.is_direct

    @property
    def chip_modes(self) -> int:
        """The size of the smallest chip that can run it."""
        return 2 * self.modes if self.has_circuit or self.undoes_losses else self.modes

    @property
    def ports(self) -> list[list[int]]:
        """The outputs of that chip which feed each bucket."""
        watched = 2 * self.modes if self.has_circuit else self.modes
        size = watched // self.buckets
        return [list(range(first, first + size)) for first in range(0, watched, size)]

    @property
    def outcomes(self) -> Array:
        """The accepted outcomes (outcomes, buckets). With two buckets the index is n_b."""
        return fock.patterns(self.buckets, self.photons)

    def describe(self, index: int) -> str:
        """A configuration's name, as in "k=0 l=1 r=0 m=2"."""
        if self.kind.from_script:
            return f"step {index}"
        if self.kind.certifies:
            # The other columns spell out the setting's matrix.
            return f"{self.label_names[0]}={self.labels[index, 0]}"
        pairs = zip(self.label_names, self.labels[index], strict=True)
        return " ".join(f"{name}={value}" for name, value in pairs)

    def unitaries(self, which: slice | Array = slice(None)) -> Array:
        """The chip's matrices (configurations, chip_modes, chip_modes) for the selection `which`.

        With V = W U W^dagger, the DQC1 circuit is

            T(W, V) = [[W^dagger (1 + V) W, W^dagger (1 - V)], [(1 - V) W, 1 + V]] / 2
        """
        basis, frame = self.bases[self.family[which]], self.frames[self.family[which]]
        if not self.has_circuit:
            return (
                self._with_equalised_inputs(dagger(basis)) if self.undoes_losses else dagger(basis)
            )
        phases = self.phases[which]
        if self.undoes_losses:
            cosines, basis = np.linalg.eigh(self.compensated_observables(which))
            phases = np.arccos(np.clip(cosines, -1, 1))
        framed = frame @ basis
        v = (framed * np.exp(1j * phases)[:, None, :]) @ dagger(framed)
        even, odd = (np.eye(self.modes) + v) / 2, (np.eye(self.modes) - v) / 2
        return np.block([[dagger(frame) @ even @ frame, dagger(frame) @ odd], [odd @ frame, even]])

    def _with_equalised_inputs(self, rotations: Array) -> Array:
        """`rotations` R (..., M, M), after each input is attenuated to match the lossiest.

        The excess goes to M spare outputs. With K = diag(sqrt(min(S) / S)) and J = sqrt(1 - K^2),
        the result is [[R K, R J], [-J, K]].
        """
        kept_power = self.passed.min() / self.passed
        kept, dumped = np.diag(np.sqrt(kept_power)), np.diag(np.sqrt(1 - kept_power))
        spare = np.broadcast_to(
            np.hstack([-dumped, kept]), (len(rotations), self.modes, 2 * self.modes)
        )
        return np.concatenate([rotations @ np.hstack([kept, dumped]), spare], axis=1)

    def compensated_observables(self, which: slice | Array) -> Array:
        """The E_A - E_B (configurations, M, M) that the chip must realise after the input losses.

        It is D^-1 Q diag(cos(phases) - t) Q^dagger D^-1 + t, with D = diag(sqrt(`passed`)).
        """
        basis = self.bases[self.family[which]]
        offsets = 0.0 if self.offsets is None else self.offsets[which, None, None]
        scaled = (basis * (np.cos(self.phases[which])[:, None] - offsets)) @ dagger(basis)
        undone = scaled / np.sqrt(np.outer(self.passed, self.passed))
        return np.asarray(undone + offsets * np.eye(self.modes))

    def transfers(self, which: slice | Array = slice(None)) -> Array:
        """The matrices (configurations, outputs, M) of an ideal chip with the inputs' `passed`."""
        return np.asarray(
            self.unitaries(which)[..., : self.modes] * np.sqrt(self.passed / self.passed.mean())
        )

    def design(self, configurations: Array) -> Array:
        """P(outcome | pattern in the family's basis): (configurations, outcomes, dimension).

        A photon in eigenmode m reaches B with the probability sin^2(phases_m / 2).
        """
        if self.is_direct:
            return np.tile(np.eye(len(self.outcomes)), (len(configurations), 1, 1))
        return fock.split_probabilities(np.sin(self.phases[configurations] / 2) ** 2, self.photons)

    @cached_property
    def twins(self) -> Array:
        """For each configuration, the index of the first one that has the same `design`."""
        to_b = np.round(np.sin(self.phases / 2) ** 2, 11)
        _, first, inverse = np.unique(to_b, axis=0, return_index=True, return_inverse=True)
        return np.asarray(first[inverse.ravel()])

    def to_bytes(self) -> bytes:
        """The form in which a run stores it: an NPZ file with an array for each attribute."""
        buffer = io.BytesIO()
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        np.savez_compressed(buffer, **{k: v for k, v in values.items() if v is not None})
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Schedule":
        """The inverse of `to_bytes`."""
        with np.load(io.BytesIO(stored)) as arrays:
            values = {name: a.item() if a.ndim == 0 else a for name, a in arrays.items()}
        for name in ("label_names", "observable_names"):
            values[name] = tuple(values[name].tolist())
        if values["name"] not in _kinds():
            raise ValueError(f"no schedule is named {values['name']!r:.100}")
        return cls(**values)


def _kinds() -> dict[str, ScheduleKind]:
    # The table imports every schedule's module, and each of those imports this one.
    from labctl.schedules.table import KINDS

    return KINDS
