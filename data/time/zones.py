"""Bring instants into one local time, however their zone is given."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, warn
from .stamps import HOUR, Stamps, native

_SEASON_HOURS = 60 * 24
# Offsets from UTC, each with the first and last hour since 1970 at which it was seen, unless of several places.
Runs = tuple[tuple[float, ...], ...]


def check_zone(name: object) -> str:
    """Refuse anything but the name of a time zone."""
    if not _is_zone(name):
        raise DataError(f"Unknown time zone {name!r}. Give a name such as Europe/Berlin, America/New_York or UTC.")
    return str(name)


def _is_zone(name: object) -> bool:
    try:
        return bool(ZoneInfo(str(name)))
    except (KeyError, ValueError, OSError):
        return False


def zone_name(column: pd.Series) -> str | None:
    """That of a column's zone, whichever library made it. None if it has none, or a bare offset."""
    zone = getattr(native(column).dtype, "tz", None)
    name = str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # dateutil knows only its file
    return name if zone is not None and _is_zone(name) else None


def with_standard_zone(column: pd.Series) -> pd.Series:
    """Zoned timestamps under their zone's name. pandas 2.2 cannot read the zone files of newer dateutil."""
    return column if (name := zone_name(column)) is None else native(column).dt.tz_convert(name)


def offset_runs(stamps: Stamps) -> Runs:
    """What the stamps show of a zone without a name."""
    known = ~np.isnan(stamps.offset)
    if stamps.day is None or not known.any():
        return ()
    hours, offset = stamps.hours[known], stamps.offset[known]
    order = np.argsort(hours, kind="stable") if np.ptp(offset) else np.array([hours.argmin(), hours.argmax()])
    hours, offset = hours[order], offset[order]
    starts = np.flatnonzero(np.diff(offset, prepend=np.inf))
    if np.ptp(offset) > 1 or (np.diff(hours[starts[1:]]) < _SEASON_HOURS).any():
        return tuple((float(own),) for own in np.unique(offset))
    ends = np.append(starts[1:], len(hours)) - 1
    return tuple(zip(offset[starts].tolist(), hours[starts].tolist(), hours[ends].tolist(), strict=True))


def in_zone(stamps: Stamps, zone: str | None, runs: Runs = ()) -> Stamps:
    """The same instants in the local time of a named zone, or else of the runs. Times without a zone are kept."""
    known = ~np.isnan(stamps.offset)
    if stamps.day is None or not known.any() or not (zone or runs):
        return stamps
    offset = stamps.offset.copy()
    if zone:
        instants = pd.to_datetime(np.round(stamps.hours[known] * 3600).astype(np.int64), unit="s", utc=True)
        offset[known] = (instants.tz_convert(zone).tz_localize(None) - instants.tz_localize(None)) / HOUR
    else:
        offset[known] = _from_runs(stamps.hours[known], offset[known], runs)
    change = np.nan_to_num(offset - stamps.offset)
    days, hour = np.divmod(np.round(stamps.hour + change, 11), 24)
    return stamps._replace(
        day=stamps.day + days * (change != 0), hour=np.where(change != 0, hour, stamps.hour), offset=offset
    )


def _from_runs(hours: Array, own: Array, runs: Runs) -> Array:
    familiar = np.isin(own, [run[0] for run in runs])
    if len(runs[0]) == 1:
        if not familiar.all():
            warn("The fit had local times from several zones, so times from yet another zone are taken as local too.")
        return own
    offset, first, last = np.array(runs).T
    nearest = np.searchsorted((last[:-1] + first[1:]) / 2, hours)
    outside = (hours < first[nearest]) | (hours > last[nearest])
    if (outside & ~familiar & (np.abs(own - offset[nearest]) == 1) & (own != 0)).any():
        warn(
            "Some times are an hour off the fit's offset from UTC, and were converted to it. If the clocks have "
            "changed since, fit again with --time-zone (time_zone= in Python)."
        )
    return np.where(outside & familiar, own, offset[nearest])
