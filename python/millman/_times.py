"""Seconds, dates and spans. A date with no zone is in UTC."""

from datetime import datetime, timedelta, timezone
from numbers import Real
from typing import Any, TypeAlias

# numpy's and pandas' kinds are taken too.
Time: TypeAlias = float | datetime
Span: TypeAlias = float | timedelta

EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def instant(time: Any) -> tuple[float | int, bool]:
    """Seconds and False, or nanoseconds since 1970 and True."""
    kind = getattr(getattr(time, "dtype", None), "kind", "")
    if isinstance(time, Real) and kind != "m":
        return float(time), False
    if not isinstance(time, datetime) and kind != "M":
        raise TypeError(f"a time must be seconds or a datetime, not {time!r:.60}")
    if time != time:
        raise ValueError("the time is NaT")
    if kind == "M":
        whole = time.astype("datetime64[s]")
        nanoseconds = int(whole.astype("int64")) * 10**9 + int((time - whole).astype("timedelta64[ns]").astype("int64"))
    else:
        since = (time if time.tzinfo else time.replace(tzinfo=timezone.utc)) - EPOCH
        nanoseconds = since // timedelta(microseconds=1) * 1000 + getattr(time, "nanosecond", 0)
    if abs(nanoseconds) >= 2**63:
        raise ValueError(f"the time {time} is not within 292 years of 1970")
    return nanoseconds, True


def seconds(span: Any, what: str) -> float:
    if isinstance(span, timedelta):
        return span.total_seconds()
    if getattr(getattr(span, "dtype", None), "kind", "") == "m":
        return int(span.astype("timedelta64[ns]").astype("int64")) / 1e9
    if not isinstance(span, Real):
        raise TypeError(f"`{what}` must be seconds or a timedelta, not {span!r:.60}")
    return float(span)


def date(nanoseconds: int) -> datetime:
    return EPOCH + timedelta(microseconds=nanoseconds // 1000)
