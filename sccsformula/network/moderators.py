"""The sites' traits, as the columns of a meta-regression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.data.table import label_text, load_table
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe
from sccsformula.network.sites import site_names
from sccsformula.results.pooled_curve import Moderator


class Traits(NamedTuple):
    moderators: tuple[Moderator, ...]
    # A row for each site, which starts with 1.
    columns: np.ndarray
    notes: tuple[Message, ...] = ()


def read_traits(source: Any, given: Sequence[str], used: Sequence[str]) -> Traits:
    """Of the sites `used`, among those `given`. Text is a factor."""
    if source is None:
        return Traits((), np.ones((len(used), 1)))
    frame, notes = _by_site(source if isinstance(source, pd.DataFrame) else load_table(source).frame, given)
    frame, moderators = frame.loc[list(used)], []
    if not len(frame.columns):
        raise _fault("moderators has no column but the sites' names.")
    for name, values in frame.items():
        is_number = pd.api.types.is_numeric_dtype(values)
        if (empty := ~np.isfinite(values.astype(float)) if is_number else values.isna()).any():
            raise _fault(
                f"The moderator {name} has no value for {', '.join(frame.index[empty][:10])}. Fill it in, "
                "or leave out the moderator or the site."
            )
        moderators.append(
            Moderator(str(name), () if is_number else tuple(sorted({*map(label_text, values)})))
        )
    parts = [own.columns(values) for own, (_, values) in zip(moderators, frame.items(), strict=True)]
    return Traits(tuple(moderators), np.hstack([np.ones((len(used), 1)), *parts]), notes)


def check_traits(traits: Traits, is_random: bool) -> None:
    n_sites, n_columns = traits.columns.shape
    if n_sites < n_columns + is_random:
        raise DataError(
            Message(
                "too-few-sites",
                "These moderators need at least {needed} sites, not {given}. Take fewer moderators, or "
                "more sites.",
                needed=Safe(n_columns + is_random),
                given=Safe(n_sites),
            )
        )
    lengths, last = np.linalg.norm(traits.columns, axis=0), 1
    for moderator in traits.moderators:
        last += len(moderator.labels)
        scaled = traits.columns[:, :last] / np.where(lengths[:last] > 0, lengths[:last], 1)
        if not moderator.labels or np.linalg.matrix_rank(scaled, 1e-9) < last:
            raise _fault(
                f"The moderator {moderator.name} is the same at every site, or follows from those before "
                "it. Leave it out."
            )


def _by_site(frame: pd.DataFrame, sites: Sequence[str]) -> tuple[pd.DataFrame, tuple[Message, ...]]:
    """Rows go by the index or the column that holds the sites' names, and without names by their order."""
    keys = {name: frame[name] for name in frame if name == "site" or frame[name].dtype.kind == "O"}
    has_index = frame.index.dtype.kind not in "iu" or frame.index.name is not None
    for name, key in (keys | ({None: frame.index} if has_index else {})).items():
        labels = pd.Index([label_text(label) for label in key])
        if set(sites) <= set(labels):
            if not labels.is_unique:
                raise _fault(f"moderators has two rows for {labels[labels.duplicated()][0]}. Keep one.")
            return frame.drop(columns=[] if name is None else name).set_axis(labels), ()
    are_numbered = list(sites) == site_names([None] * len(sites))
    if len(frame) != len(sites) or ((has_index or "site" in frame) and not are_numbered):
        raise _fault(
            f"moderators needs a row for each site, with its name in a column `site`: {', '.join(sites[:10])}"
            f"{', ...' if len(sites) > 10 else '.'}"
        )
    note = Message("moderators-in-order", "The rows of moderators are taken in the order of the sites.")
    return frame.drop(columns="site", errors="ignore").set_axis(list(sites)), (note,)


def _fault(text: str) -> DataError:
    """Sites and their traits are not people."""
    return DataError(Message("invalid-moderators", "{_text}", _text=Safe(text)))
