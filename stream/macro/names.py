"""What a name in the config stands for when no series has it."""

import difflib
from collections.abc import Collection

from ..settings.forecast import AREA, Target

# Below this ratio, two names share no more than chance letters.
_LEAST_LIKENESS = 0.4


def with_each_series(target: Target, series: Collection[str]) -> Target:
    """The target with an area for each series of the file, or under the header, that it names.

    A header is the end of several names, as `FRM` is of `30 yr FRM` and `15 yr FRM`.
    """
    name = target.value.series
    if target.area_template or name in series:
        return target
    prefix = f"{name}:"
    if not (areas := _after(prefix, series)):
        dataset, colon, header = name.rpartition(":")
        prefix = dataset + colon
        areas = [a for a in _after(prefix, series) if a.endswith(f" {header}") and ":" not in a]
        if len(areas) < 2:
            return target
    value = target.value.model_copy(update={"series": prefix + AREA})
    return target.model_copy(update={"value": value, "areas": tuple(areas)})


def _after(prefix: str, series: Collection[str]) -> list[str]:
    return sorted(each.removeprefix(prefix) for each in series if each.startswith(prefix))


def nearest_name(name: str, series: Collection[str]) -> str | None:
    """The most like it, first among those that contain it. If none is like it, the shortest."""
    held, wanted = {each.casefold(): each for each in sorted(series)}, name.casefold()
    containing = [each for each in held if wanted in each]
    least = 0 if containing else _LEAST_LIKENESS
    near = difflib.get_close_matches(wanted, containing or held, 1, least)
    return held[near[0]] if near else min(held.values(), key=len, default=None)
