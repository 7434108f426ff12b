"""How many groups the jackknife has. Cluster k, in the text order of ids, is in group k mod that number."""

MOST_GROUPS = 512


def group_count(clusters: int, segments: int = 1) -> int:
    """One group per cluster, up to a bound that keeps the driver's memory flat."""
    return min(clusters, MOST_GROUPS if segments <= 10 else MOST_GROUPS // 4)
