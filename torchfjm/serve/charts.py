"""Line charts as inline SVG. They take a millisecond, where a figure of matplotlib takes a
hundred."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from torchfjm.report.markup import Html, tag

LEFT, RIGHT, TOP, BOTTOM = 46, 12, 10, 38


class Line(NamedTuple):
    name: str
    time: np.ndarray
    value: np.ndarray
    bands: Sequence[tuple[np.ndarray, np.ndarray]] = ()


class Axis(NamedTuple):
    low: float
    high: float
    ticks: dict[float, str]
    scale: Callable[[Any], Any] = np.asarray

    @classmethod
    def over(cls, values: np.ndarray, is_log: bool = False, margin: float = 0.0) -> "Axis":
        scale, undo = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
        ends = scale(values[np.isfinite(values)])
        room = margin * np.ptp(ends) if np.ptp(ends) else 1
        low, high = undo([ends.min() - room, ends.max() + room])
        locator: Any = MaxNLocator(5, steps=[1, 2, 5, 10])
        if is_log and high > 8 * low:
            locator = LogLocator(subs=(1, 3) if high < 1000 * low else (1,), numticks=8)
        ticks = {x: f"{x:.6g}" for x in locator.tick_values(low, high) if low <= x <= high}
        return cls(low, high, ticks, scale)

    def share(self, values: Any) -> np.ndarray:
        low, high = self.scale([self.low, self.high])
        return (self.scale(np.clip(values, self.low, self.high)) - low) / (high - low)


def chart(
    title: str,
    size: tuple[int, int],
    axes: tuple[Axis, Axis],
    clock: str,
    landmark: float,
    lines: Sequence[Line],
    points: Sequence[tuple[float, float, bool]] = (),
) -> Html:
    """Each of the `points` has a time, a value, and whether the forecast used it."""
    (width, height), (across, up) = size, axes

    def x(time: Any) -> np.ndarray:
        return LEFT + (width - LEFT - RIGHT) * across.share(time)

    def y(value: Any) -> np.ndarray:
        return height - BOTTOM - (height - BOTTOM - TOP) * up.share(value)

    def shape(name: str, style: str, *text: str, **numbers: Any) -> Html:
        return tag(name, *text, class_=style, **{key: f"{at:.1f}" for key, at in numbers.items()})

    def path(name: str, style: str, times: Any, values: Any) -> Html:
        pairs = (f"{a:.1f},{b:.1f}" for a, b in zip(x(times), y(values), strict=True))
        return tag(name, class_=style, points=" ".join(pairs))

    floor = height - BOTTOM
    parts = [shape("rect", "past", x=LEFT, y=TOP, width=x(landmark) - LEFT, height=floor - TOP)]
    for value, text in up.ticks.items():
        parts.append(shape("line", "grid", x1=LEFT, x2=width - RIGHT, y1=y(value), y2=y(value)))
        parts.append(shape("text", "tick end", text[:7], x=LEFT - 6, y=y(value) + 4))
    parts += [
        shape("text", "tick", text, x=x(at), y=floor + 16) for at, text in across.ticks.items()
    ]
    parts.append(shape("text", "tick", clock, x=(LEFT + width - RIGHT) / 2, y=height - 4))
    for at, (_, time, curve, bands) in enumerate(lines):
        for lower, upper in bands:
            parts.append(
                path("polygon", f"band c{at % 6}", [*time, *time[::-1]], [*lower, *upper[::-1]])
            )
        parts.append(path("polyline", f"line c{at % 6}", time, curve))
    parts.append(shape("line", "now", x1=x(landmark), x2=x(landmark), y1=TOP, y2=floor))
    parts += [
        shape("circle", "seen" if is_used else "unused", cx=x(a), cy=y(b), r=3.5)
        for a, b, is_used in points
    ]
    return tag("svg", *parts, viewBox=f"0 0 {width} {height}", role="img", **{"aria-label": title})


def meter(estimate: float, lower: float, upper: float) -> Html:
    """A chance and its interval, on a bar from 0 to 1."""
    parts = (
        tag("rect", class_="track", width="100%", y="3", height="6", rx="3"),
        tag(
            "rect",
            class_="reach",
            x=f"{lower:.1%}",
            width=f"{upper - lower:.1%}",
            y="3",
            height="6",
            rx="3",
        ),
        tag("circle", class_="mark", cx=f"{estimate:.1%}", cy="6", r="5"),
    )
    return tag("svg", *parts, class_="meter", **{"aria-hidden": "true"})
