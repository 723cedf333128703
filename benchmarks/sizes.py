"""Every size has a tiny twin, at which the tests run each benchmark. Its figures then mean nothing.

SCCS_BENCHMARK_TINY=1 python -m benchmarks.NAME
"""

import os


def is_tiny():
    return os.environ.get("SCCS_BENCHMARK_TINY") == "1"


def sized(full, tiny):
    return tiny if is_tiny() else full


def few(scenarios, tiny=1):
    """A list or dict of scenarios. At the tiny size only some, evenly spread, with the last among them."""
    if not is_tiny():
        return scenarios
    kept = list(scenarios)[:: -max(1, len(scenarios) // tiny)][:tiny][::-1]
    return {key: scenarios[key] for key in kept} if isinstance(scenarios, dict) else kept
