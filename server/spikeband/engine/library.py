"""The sources that the operator can choose from, by name."""

from spikeband.decoders.decoder import AnyDecoder, Decoder, identified
from spikeband.engine.changes import Choice
from spikeband.engine.sources.external import External
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import ASSIST, HAND
from spikeband.errors import SpikebandError

MOST_EXTERNAL = 32


class Library:
    def __init__(self) -> None:
        self.decoders: dict[str, Decoder] = {}
        self.external: dict[str, External] = {}  # each that has made itself known
        self._lineages: dict[str, str] = {}  # by id, also of the decoders that have been retired
        self._successors: dict[str, str] = {}

    def find(self, name: str) -> Choice:
        choices: dict[str, Choice] = {HAND: Hand(), **self.decoders, **self.external}
        if name not in choices:
            raise SpikebandError(f"there is no source {name!r}; choose from {', '.join(choices)}")
        return choices[name]

    def of_kind(self, is_click: bool) -> dict[str, Decoder]:
        return {id: each for id, each in self.decoders.items() if each.is_click == is_click}

    def newest(self, name: str) -> Choice:
        """That source, or what this server has last adapted it into."""
        return self.find(self._successors.get(name, name))

    def note_successor(self, old: str, new: str) -> None:
        self._successors = {name: new if last == old else last for name, last in self._successors.items()}
        self._successors.setdefault(old, new)

    def lineage(self, name: str) -> str:
        return self._lineages.get(name, name)

    def add(self, decoder: Decoder) -> None:
        self.decoders[decoder.id] = decoder
        self._lineages[decoder.id] = decoder.lineage

    def add_adapted(self, decoder: Decoder, replaced: Choice) -> None:
        """Recalibration makes a decoder every few seconds, so only its newest is offered. The session keeps all."""
        is_superseded = isinstance(replaced, Decoder) and replaced.is_recalibrated and decoder.is_recalibrated
        if is_superseded and replaced.id != next(iter(self.decoders), None):
            self.decoders.pop(replaced.id, None)
        self.add(decoder)

    def add_external(self, external: External, in_use: str) -> None:
        name = external.id
        if name in self._lineages:
            raise SpikebandError(f"{name!r} is a trained decoder; an external one needs another name")
        if name in (HAND, ASSIST) or not name.isprintable():
            raise SpikebandError(f"an external decoder cannot be called {name!r}")
        if name not in self.external and len(self.external) >= MOST_EXTERNAL:
            del self.external[next(each for each in self.external if each != in_use)]
        self.external[name] = external

    def distinct(self, decoder: AnyDecoder) -> AnyDecoder:
        """A file may bear the id of another decoder, if it was made from that one. It then gets an id of its own."""
        if decoder.id not in (HAND, ASSIST, *self._lineages, *self.external):
            return decoder
        renamed, known = identified(decoder), self.decoders.get(decoder.id)
        is_same = known is not None and identified(known).id == renamed.id
        return decoder if is_same else renamed
