"""The picture of docs/example-network.md, drawn from what that page's own code gives."""

import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.harness.options import create_parser

PAGE = Path(__file__).parents[2] / "docs" / "example-network.md"


def main() -> None:
    args = create_parser(__doc__).parse_args()
    page: dict[str, Any] = {}
    for code in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        exec(code, page)
    states, result = page["states"], page["result"]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = {"Prior": result.prior_samples, f"After {result.n_evaluations} runs": result.samples}
    for axes, (title, rows) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        curves = page["closure"](rows)(states.expand(len(rows), -1))
        members = axes.plot(states, curves.T, color="C0", alpha=0.3, linewidth=0.8)
        true = axes.plot(states, page["truth"](states), color="black", linewidth=2)
        axes.set(title=title, xlabel="State of a site, x")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Closure")
    axes.legend([members[0], true[0]], ["Members", "Truth"], frameon=False, loc="lower right")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "network_closure.png", dpi=110)


if __name__ == "__main__":
    main()
