"""The two odds ratios behind each effect of a case-time-control fit: the cases' and the controls'."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sccsformula.results.record import Record

_FIGURES = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")


def in_groups(record: Record, level: float) -> dict[str, pd.DataFrame]:
    """For "cases" and "controls", a row for each effect that has controls. Other designs have none."""
    position = {name: index for index, name in enumerate(record.names)}
    pairs = {own.control_of: position[own.name] for own in record.columns if own.control_of in position}
    if not pairs:
        return {}
    effect, trend = np.array([position[name] for name in pairs]), np.array(list(pairs.values()))
    coef, covariance = record.coef, record.covariance

    def table(estimate: np.ndarray, variance: np.ndarray) -> pd.DataFrame:
        error = np.sqrt(variance)
        margin, p_value = record.student.quantile(level) * error, record.student.p_value(estimate / error)
        columns = (estimate, error, estimate - margin, estimate + margin, p_value)
        return pd.DataFrame(dict(zip(_FIGURES, columns, strict=True)), pd.Index(list(pairs), name="term"))

    with np.errstate(invalid="ignore", divide="ignore"):
        of_sum = covariance[effect, effect] + 2 * covariance[effect, trend] + covariance[trend, trend]
        return {
            "cases": table(coef[effect] + coef[trend], of_sum),
            "controls": table(coef[trend], covariance[trend, trend]),
        }


def side_by_side(groups: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """With columns from `cases_estimate` to `controls_p_value`."""
    return pd.concat([table.add_prefix(f"{group}_") for group, table in groups.items()], axis=1)
