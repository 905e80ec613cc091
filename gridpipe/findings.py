"""What a stage has to say beside its numbers: checks, notes, meter flags and fit figures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

# A branch or a phase with less confidence than this is in doubt.
SURE = 0.9
# The most confidence in what a fit does not bear out, such as a line without resistance.
DOUBTFUL = 0.5
# Half the width of a 95% interval, in standard errors.
Z_95 = 1.96
# The names of notes.
REWIRING, SWITCHING = "rewiring", "switching"

CheckName = Literal[
    "sample_sufficiency",  # enough samples for the number of meters
    "load_variation",  # loads that vary, and not all alike
    "radiality",  # the result is one tree, and a tree explains the readings
    "relaxation_exactness",  # the conic relaxations were tight
    "voltage_residual",  # the model predicts the measured voltages
]
NoteKind = Literal[
    "assumption",  # not given, and the data could not settle it
    "finding",  # something about the feeder that an engineer should look at
    "advice",  # what would help most where the data falls short
]


@dataclass(frozen=True)
class Check:
    """A test of the data or the model. Failing a blocking one makes the model unusable."""

    name: CheckName
    passed: bool
    message: str
    blocking: bool = True


@dataclass(frozen=True)
class Note:
    """name: of a note that a later stage may know better than."""

    kind: NoteKind
    message: str
    name: str = ""


@dataclass(frozen=True)
class Flag:
    """A mark on one meter: `name` goes to meters.csv, `detail` says it in a sentence."""

    meter_id: str
    name: str
    detail: str


@dataclass(frozen=True)
class UnmeteredLoad:
    """Near a bus. phase: "" if unknown. power_w: how much it varies. clarity: orders several."""

    bus: str
    phase: str
    power_w: float
    clarity: float


@dataclass(frozen=True)
class Findings:
    """figures: a record for people, in the `findings` table. What code needs is a typed field."""

    checks: tuple[Check, ...] = ()
    notes: tuple[Note, ...] = ()
    flags: tuple[Flag, ...] = ()
    figures: Mapping[str, float] = field(default_factory=dict)

    def __add__(self, later: "Findings") -> "Findings":
        """Both stages' findings. Of two figures with one name, the later one stands."""
        return Findings(
            self.checks + later.checks,
            self.notes + later.notes,
            self.flags + later.flags,
            {**self.figures, **later.figures},
        )

    def messages(self, kind: NoteKind) -> tuple[str, ...]:
        """Of the notes of one kind, each once."""
        return tuple(dict.fromkeys(note.message for note in self.notes if note.kind == kind))

    def flag_names(self, meter_ids: Iterable[str]) -> list[str]:
        """Each meter's flags, as meters.csv has them."""
        names: dict[str, dict[str, None]] = {}
        for flag in self.flags:
            names.setdefault(flag.meter_id, {})[flag.name] = None
        return [";".join(names.get(meter, ())) for meter in meter_ids]

    @property
    def failures(self) -> tuple[Check, ...]:
        """The blocking checks that failed."""
        return tuple(check for check in self.checks if check.blocking and not check.passed)
