"""This month's bill and saving, and the peaks that the store's history shows."""

from dataclasses import dataclass

from edge.storage.store import Store
from edge.tariff.bill import Peaks
from edge.tariff.prices import MissingPriceError, Tariff
from edge.tariff.saving import Accountant, Costs
from edge.timebase.series import SLOT_S, floor_to


@dataclass(frozen=True, slots=True)
class Books:
    month: int  # since January 1970
    until_s: int
    peaks: Peaks  # measured where the agent ran, and else from imported history
    costs: Costs | None  # None before the first slot, and while a price is missing
    problem: str | None = None  # why there are no costs


class Bookkeeper(Accountant):
    def books(self, store: Store, tariff: Tariff, now_s: float) -> Books:
        month, until_s = tariff.calendar.month_of(now_s), floor_to(now_s, SLOT_S)
        peaks = self.peaks(store, tariff, month, until_s)
        try:
            costs = self.costs(store, tariff, tariff.calendar.month_start_s(month), until_s)
        except MissingPriceError as error:
            return Books(month, until_s, peaks, None, str(error))
        return Books(
            month, until_s, peaks, costs, None if costs else "nothing has been measured yet this month"
        )
