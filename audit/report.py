"""Findings as a Markdown table, which also reads well in a terminal."""

from audit.findings import Finding

HEADER = (
    "| pair | requests | separation | charge | ratio | best test | verdict |\n"
    "| --- | --- | --- | --- | --- | --- | --- |"
)


def line(finding: Finding) -> str:
    separation = finding.separation
    verdict = "ok" if finding.passes else "LEAKS" if finding.leaks else "ABOVE, within sampling error"
    cells = [
        finding.pair,
        finding.request,
        f"{separation.estimate:z.3f} ± {separation.error:.3f}",
        f"{finding.charge:.3f}",
        f"{finding.ratio:z.2f}",
        separation.score or "nothing varies",
        "; ".join([verdict, *finding.one_sided[:1]]),
    ]
    return f"| {' | '.join(cells)} |"
