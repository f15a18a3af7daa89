"""A result's findings, as tests look them up."""


def get_findings_by_code(result):
    """Each finding by its code, gravest first."""
    return {finding.code: finding for finding in result.findings}
