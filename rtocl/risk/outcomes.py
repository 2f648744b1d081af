"""Who had the outcome, and for patients who were not followed for long enough, how the others make up for them."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.shell import quote
from rtocl.errors import InputError
from rtocl.risk.context import ContextInput
from rtocl.risk.grades import has_grades, meets, threshold
from rtocl.risk.table import Table
from rtocl.risk.units import header_key


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each patient's time to the event or, unless it `ended` in one, to the last visit."""

    times: Floats
    ended: Bools
    horizon: float

    def __getitem__(self, rows: Bools | Ints) -> "FollowUp":
        return FollowUp(self.times[rows], self.ended[rows], self.horizon)

    @property
    def events(self) -> Ints:
        return (self.ended & (self.times <= self.horizon)).astype(int)

    @cached_property
    def _table(self) -> tuple[Floats, Ints, Ints, Ints]:
        """The distinct times, and at each the patients at risk, the events, and those who leave without one."""
        times, which, counts = np.unique(self.times, return_inverse=True, return_counts=True)
        events = np.bincount(which, self.ended).astype(int)
        return times, np.cumsum(counts[::-1])[::-1], events, counts - events

    @property
    def weights(self) -> Floats:
        """The inverse of the probability of still being followed (Vock et al., J Biomed Inform 61, 2016).

        A patient who left before the horizon without an event has a weight of 0. This assumes that leaving says
        nothing of the risk.
        """
        times, at_risk, events, leaving = self._table
        followed = np.r_[1, np.cumprod(1 - leaving / np.maximum(at_risk - events, 1))]
        is_known = self.ended | (self.times >= self.horizon)
        return np.asarray(is_known / followed[np.searchsorted(times, np.minimum(self.times, self.horizon))].clip(1e-12))

    def rate(self) -> tuple[float, float]:
        """The Kaplan-Meier risk by the horizon, and Greenwood's variance of it."""
        times, at_risk, events, _ = self._table
        at_risk, events = at_risk[times <= self.horizon], events[times <= self.horizon]
        survival = float(np.prod(1 - events / at_risk))
        return 1 - survival, survival**2 * float(np.sum(events / (at_risk * np.maximum(at_risk - events, 1))))


@dataclass(frozen=True)
class Outcome:
    """A column of yes and no, or a condition such as "grade>=2"; and the column of times, with the horizon."""

    text: str
    time: str | None = None
    horizon: float | None = None

    def __post_init__(self) -> None:
        if (self.time is None) != (self.horizon is None) or not (self.horizon is None or 0 < self.horizon < np.inf):
            raise InputError("Give --time COL together with --horizon T, a time above 0 in that column's unit.")

    def __str__(self) -> str:
        return self.text + (f" by {self.time} = {self.horizon:g}" if self.time else "")

    @property
    def _condition(self) -> re.Match[str] | None:
        return re.fullmatch(r"(.*?[^\s<>=])\s*(>=|≥|>|==|=)\s*([^\s=>][^=>≥]*)", self.text)

    def _asked_of(self, table: Table) -> re.Match[str] | None:
        """The condition, unless the whole text is a header, such as "RP grade >= 2 (yes/no)"."""
        if self.text in table.columns or not (match := self._condition):
            return None
        is_header = threshold(match[3]) is None and header_key(self.text) in map(header_key, table.columns)
        return None if is_header else match

    @property
    def expected(self) -> list[str]:
        """Headers by which the table can be found in a file."""
        match = self._condition
        names = [self.text] if not match else [match[1]] if threshold(match[3]) is not None else [match[1], self.text]
        return [*names, *([self.time] if self.time else [])]

    def columns(self, table: Table) -> list[str]:
        match = self._asked_of(table)
        return list(map(table.find, [match[1] if match else self.text, *([self.time] if self.time else [])]))

    def grade(self, table: Table) -> int | None:
        if not (match := self._asked_of(table)) or "=" in match[2][0]:
            return None
        if (least := threshold(match[3])) is None:
            return None
        return grade if 1 <= (grade := int(least) + (match[2] == ">")) <= 5 else None

    def known(self, table: Table) -> Bools:
        return np.asarray(~np.isnan(self._flags(table) + self._times(table)))

    def read(self, table: Table) -> tuple[Ints, FollowUp | None]:
        """For a table in which all are `known`."""
        flags, times = self._flags(table), self._times(table)
        if self.horizon is None:
            return flags.astype(int), None
        if np.sum(times >= self.horizon) < 2:
            raise InputError(
                f"{table.source}: hardly a patient is followed to {self.time} = {self.horizon:g}; the longest time is "
                f"{times.max(initial=0):g}. Give a shorter --horizon, in that column's unit."
            )
        follow_up = FollowUp(times, flags == 1, self.horizon)
        return follow_up.events, follow_up

    def _times(self, table: Table) -> Floats:
        if self.time is None:
            return np.zeros(len(table.rows))
        return np.array(table.values(ContextInput(self.time, plausible=(0, 1e9))), dtype=float)

    def _flags(self, table: Table) -> Floats:
        column = self.columns(table)[0]
        if match := self._asked_of(table):
            return meets(table, column, match[2], match[3])
        try:
            return np.array(table.values(ContextInput(column, yes_no=True)), dtype=float)
        except InputError as error:
            if has_grades(table.columns[column]):
                raise InputError(f"{error} If these are grades, give --outcome {quote(column + '>=2')}.") from None
            raise
