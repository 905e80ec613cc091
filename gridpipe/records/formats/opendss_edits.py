"""A script that loads the utility's OpenDSS model, and then corrects it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from gridpipe.errors import InputError
from gridpipe.records.edits import MOVES, Edit
from gridpipe.records.formats.opendss import load_phase, meter_name
from gridpipe.records.formats.opendss_elements import Element, Terminal
from gridpipe.records.formats.opendss_model import Place, ScriptModel

UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")


def corrected_script(
    path: Path, edits: list[Edit], announce: Callable[[str], None]
) -> tuple[str, set[int]]:
    """Also gives the numbers of the corrections that it makes."""
    if set('"\r\n') & set(master := str(path.resolve())):
        raise InputError(f"OpenDSS cannot load {master!r}. Take the quotes out of its path.")
    editor, made = _Editor(ScriptModel(path, announce), edits), set()
    lines = ["! Each edit names its row of corrections.csv.", f'Redirect "{master}"']
    for edit in sorted(edits, key=lambda edit: (edit.kind not in MOVES, edit.number)):
        for command in editor.commands(edit):
            lines.append(f"{command}  ! correction {edit.number}: {edit.kind}")
            made.add(edit.number)
    return "\n".join(lines) + "\n", made


class _Editor:
    """Keeps track of the loads and the ends that it has moved."""

    def __init__(self, model: ScriptModel, edits: list[Edit]) -> None:
        self.model, self.engine = model, model.engine
        self.places = {model.name(place): place for place in model.graph}
        self.loads, self.ends = defaultdict(list), dict[tuple[str, int], Terminal]()
        for load in model.loads:
            self.loads[meter_name(model, load)].append(load)
        self.phases = {edit.meter_id: edit.learned for edit in edits if edit.kind == "wrong_phase"}

    def commands(self, edit: Edit) -> Iterator[str]:
        if edit.kind == "wrong_place":
            for load in self.loads[edit.meter_id]:
                yield from self._move(load, self.places[edit.learned])
        elif edit.kind == "wrong_phase" and len(loads := self.loads[edit.meter_id]) == 1:
            yield from self._rephase(loads[0], edit.learned)
        elif edit.to_bus:
            upper, lower = self.places[edit.from_bus], self.places[edit.to_bus]
            elements = [element for unit in self.model.units(upper, lower) for element in unit]
            if edit.kind == "wrong_feed":
                yield from self._feed(elements, upper, self.places[edit.learned])
            else:
                yield from filter(None, (self._scale(element, edit) for element in elements))

    def _move(self, load: str, place: Place) -> Iterator[str]:
        """It keeps its nodes if the place has them."""
        old, model = self.model.loads[load], self.model
        before = model.levels.get(model.place(old))
        if len(old.phases) > len(place.nodes) or not before:
            return
        if abs(np.log(model.levels[place].base_v / before.base_v)) < 0.1:
            fits = set(old.phases) <= set(place.nodes)
            nodes = dict(zip(old.phases, old.phases if fits else place.nodes, strict=False))
            yield self._connect(load, _changed(old, place.bus, nodes))

    def _connect(self, load: str, end: Terminal) -> str:
        self.model.loads[load] = end
        return f"Edit {self._name(f'load.{load}')} bus1={self._bus(end)}"

    def _rephase(self, load: str, phase: str) -> Iterator[str]:
        """With its single-phase service and transformer, if all that they feed has that phase."""
        model, end = self.model, self.model.loads[load]
        now, place = load_phase(model, load), model.place(end)
        if now == phase or len(now) != len(phase) or place not in model.levels:
            return
        old, new = ([model.rotation.index(name) + 1 for name in each] for each in (now, phase))
        nodes, top = dict(zip(old, new, strict=True)), place
        while model.levels[place].phases or not set(new) <= set(place.nodes):
            if place not in model.above:
                return
            top, place = place, model.above[place]
        if place == model.place(end):
            yield self._connect(load, _changed(end, end.bus, nodes))
            return
        below = {top}
        for each, upper in model.above.items():
            below |= {each} if upper in below else set()
        loads = [name for name, own in model.loads.items() if model.place(own) in below]
        if any(self.phases.get(meter_name(model, name)) != phase for name in loads):
            return
        on_primary = {each.bus for each in (place, *below) if not model.levels[each].phases}
        for each in sorted(below):
            for element in (e for unit in model.units(model.above[each], each) for e in unit):
                for k, own in enumerate(element.terminals):
                    if own.bus in on_primary:
                        now_at = self.ends.get((element.name, k), own)
                        yield self._terminal(element, k, _changed(now_at, now_at.bus, nodes))
        if end.bus in on_primary:
            yield self._connect(load, _changed(end, end.bus, nodes))

    def _feed(self, elements: list[Element], old: Place, new: Place) -> Iterator[str]:
        ends = [(e, k, end) for e in elements for k, end in enumerate(e.terminals)]
        ends = [(element, k, end) for element, k, end in ends if end.bus == old.bus]
        if all(set(end.phases) <= set(new.nodes) for *_, end in ends):
            for element, k, end in ends:
                yield self._terminal(element, k, end._replace(bus=new.bus))

    def _terminal(self, element: Element, k: int, end: Terminal) -> str:
        self.ends[element.name, k] = end
        key = f"wdg={k + 1} bus" if element.volts else f"bus{k + 1}"
        return f"Edit {self._name(element.name)} {key}={self._bus(end)}"

    def _scale(self, element: Element, edit: Edit) -> str:
        """A line whose reactance is off alike has another length, and keeps its line code."""
        kind, _, name = element.name.partition(".")
        if element.volts:
            (unit := self.engine.Transformers).Name(name)
            percent = []
            for winding in range(len(element.volts)):
                unit.Wdg(winding + 1)
                percent.append(f"{unit.R() * edit.r_factor:.6g}")
            return f"Edit {self._name(element.name)} %Rs=[{' '.join(percent)}]"
        if kind != "line":
            return ""
        (line := self.engine.Lines).Name(name)
        if edit.x_factor != 1:
            return f"Edit {self._name(element.name)} length={line.Length() * edit.r_factor:.6g}"
        size = len(element.terminals[0].nodes)
        r, x, c = (
            np.reshape(m, (size, size)) for m in (line.RMatrix(), line.XMatrix(), line.CMatrix())
        )
        return (
            f"Edit {self._name(element.name)} rmatrix={_matrix(r * edit.r_factor)} "
            f"xmatrix={_matrix(x)} cmatrix={_matrix(c)} "
            f"length={line.Length():.9g} units={UNITS[line.Units()]}"
        )

    def _name(self, element: str) -> str:
        kind, _, name = element.partition(".")
        return _word(f"{kind.title()}.{self.model.script.spellings.get(element, name)}")

    def _bus(self, end: Terminal) -> str:
        bus = self.model.script.spellings.get(end.bus, end.bus)
        return _word(".".join([bus, *(str(max(node, 0)) for node in end.nodes)]))


def _changed(end: Terminal, bus: str, nodes: dict[int, int]) -> Terminal:
    return Terminal(bus, tuple(nodes.get(node, node) for node in end.nodes))


def _word(text: str) -> str:
    """In quotes if it needs them. A name from a script has no quote or line break of its own."""
    plain = not set(text) & set(" \t,=!/'()[]{}")
    return text if plain else f'"{text}"'


def _matrix(values: np.ndarray) -> str:
    rows = (" ".join(f"{value:.9g}" for value in row[: k + 1]) for k, row in enumerate(values))
    return f"[{' | '.join(rows)}]"
