"""What a climatology's values stand for: the names under which a file records that, and the words for it."""

import numpy as np

SEASONS = {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)}
#: The coordinates that name the steps of a climatology.
GROUPS = ("month", "season", "year")
#: The value of the attribute `hours` if neither the model nor its input states any.
NOT_RECORDED = "not recorded"

#: The coordinate that holds each place's distance from the nearest training station, in km.
STATION_DISTANCE = "station_distance"
#: The attribute of that coordinate which holds the distance in km beyond which maps are hatched.
FAR_KM = "far_km"
#: The attribute of the coordinate `return_period` that lists the periods which are too long for the record.
BEYOND_RECORD = "beyond_record"

# The names in the module `calendar` would follow the locale.
_MONTH_NAMES = (
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
)


def as_ranges(numbers: list[int]) -> str:
    """Return months or years as text, such as "5-10", "11-3" or "2001, 2003-2005"."""
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in _runs(numbers))


def months_of(ranges: str) -> list[int]:
    """Return the months that `as_ranges` has written as text."""
    months = []
    for run in ranges.split(","):
        ends = [int(end) for end in run.split("-")]
        count = (ends[-1] - ends[0]) % 12 + 1
        months += ((ends[0] - 1 + np.arange(count)) % 12 + 1).tolist()
    return months


def months_in_words(months: list[int]) -> str:
    """Return months as words, such as "May to October" or "January to March and July"."""
    parts = []
    for first, last in _runs(months):
        first_name = _MONTH_NAMES[first - 1]
        parts.append(first_name if first == last else f"{first_name} to {_MONTH_NAMES[last - 1]}")
    return " and ".join(parts)


def hours_in_words(hours: str) -> str:
    """Return the attribute `hours` as words, such as "13-18 UTC". Unknown hours give an empty text."""
    return "" if hours == NOT_RECORDED else f"{hours} UTC"


def maximum_in_words(months: list[int]) -> str:
    """Name the maximum over these months. It is the year's only if they are January to December."""
    if months == list(range(1, 13)):
        return "the year's maximum"
    return f"the {months_in_words(months)} maximum"


def readable_units(units: object) -> str:
    """Return CF's units as a reader would write them."""
    words = str(units).replace("m s-1", "m/s").replace("(10 year)-1", "a decade")
    return "" if words == "1" else words


def joined(*parts: str) -> str:
    """Join the parts of a label with commas, and leave out the empty ones."""
    return ", ".join(part for part in parts if part)


def _runs(numbers: list[int]) -> list[tuple[int, int]]:
    """Return the first and the last of each run of consecutive months or years."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and _follows(number, runs[-1][-1]):
            runs[-1].append(number)
        else:
            runs.append([number])
    return [(run[0], run[-1]) for run in runs]


def _follows(number: int, previous: int) -> bool:
    is_new_year = previous == 12 and number == 1
    return number == previous + 1 or is_new_year
