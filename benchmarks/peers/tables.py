"""Printing results as Markdown tables."""


def heading(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def row(*values: object) -> None:
    print(f"| {' | '.join(map(cell, values))} |", flush=True)
