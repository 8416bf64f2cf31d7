"""Printing results as Markdown tables."""


def heading(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells: object) -> None:
    figures = (
        cell if not isinstance(cell, float) else f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}" for cell in cells
    )
    print(f"| {' | '.join(map(str, figures))} |", flush=True)
