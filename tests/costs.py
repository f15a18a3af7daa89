"""What a fit cost."""


def count_runs_before_search(result):
    """The search's few runs hang on where the best sample happens to lie."""
    return sum(record.evaluations for record in result.history if record.kind != "search")
