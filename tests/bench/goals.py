"""Prints a benchmark's figures beside their goals, and counts those that miss."""


class Report:
    def __init__(self, scale: float) -> None:
        self.scale = scale
        self.missed = 0

    def counted(self, count: int, least: int = 1) -> int:
        return max(least, round(count * self.scale))

    def sized(self, mebibytes: int) -> int:
        return self.counted(mebibytes) << 20

    def at_least(self, what: str, figure: float, floor: float, detail: str = "") -> None:
        self.show(what, figure, f"at least {floor:g}", figure >= floor, detail)

    def at_most(self, what: str, figure: float, ceiling: float, detail: str = "") -> None:
        self.show(what, figure, f"at most {ceiling:g}", figure <= ceiling, detail)

    def note(self, what: str, figure: float, detail: str = "") -> None:
        print(f"{what:<66} {figure:6.3f}  {'no goal':<21}  {detail}".rstrip(), flush=True)

    def show(self, what: str, figure: float, goal: str, met: bool, detail: str) -> None:
        self.missed += not met
        print(f"{what:<66} {figure:6.3f}  {goal:<13} {'met' if met else 'MISSED':<6}  {detail}".rstrip(), flush=True)
