"""Draws rates over time as an SVG, on a logarithmic scale."""

import math

WIDTH, HEIGHT = 760, 330
LEFT, RIGHT, TOP, BOTTOM = 64, 16, 52, 40
STYLES = {"client": 'stroke="#e69f00" stroke-width="5" stroke-opacity="0.6"',
          "server": 'stroke="#56b4e9" stroke-width="5" stroke-opacity="0.7"',
          "auto": 'stroke="#000" stroke-width="1.5"'}
NAMES = {"client": "pinned to the client", "server": "pinned to a server", "auto": "automatic"}


def draw(rates: dict[str, list[float]], seconds: float, phases: list[str], unit: str) -> str:
    """The rates are evenly spaced over the time, and so are the phases."""
    positive = [rate for series in rates.values() for rate in series if rate > 0]
    low, high = math.floor(math.log10(min(positive))), math.ceil(math.log10(max(positive)))

    def x(share: float) -> float:
        return round(LEFT + share * (WIDTH - LEFT - RIGHT), 1)

    def y(rate: float) -> float:
        share = (math.log10(max(rate, 10.0 ** low)) - low) / (high - low)
        return round(HEIGHT - BOTTOM - share * (HEIGHT - TOP - BOTTOM), 1)

    def text(left: float, top: float, anchor: str, words: str) -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}">{words}</text>'

    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" '
             'font-size="13">', f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>',
             text(8, TOP - 14, "start", unit)]
    for power in range(low, high + 1):
        parts += [f'<path d="M{LEFT} {y(10 ** power)}H{x(1)}" stroke="#ddd"/>',
                  text(LEFT - 6, y(10 ** power) + 4, "end", f"{10 ** power:,}")]
    for number in range(len(phases) + 1):
        share = number / len(phases)
        parts += [f'<path d="M{x(share)} {TOP}V{HEIGHT - BOTTOM}" stroke="#aaa"/>',
                  text(x(share), HEIGHT - BOTTOM + 18, "middle", f"{share * seconds:g} s")]
    parts += [text(x((number + 0.5) / len(phases)), TOP - 6, "middle", name) for number, name in enumerate(phases)]
    for number, (place, series) in enumerate(rates.items()):
        points = " ".join(f"{x((step + 0.5) / len(series))},{y(rate)}" for step, rate in enumerate(series))
        parts += [f'<polyline points="{points}" fill="none" {STYLES[place]}/>',
                  f'<path d="M{LEFT + 200 * number} 14h24" {STYLES[place]}/>',
                  text(LEFT + 200 * number + 30, 18, "start", NAMES[place])]
    return "\n".join([*parts, "</svg>\n"])
