"""What a statement does in a study: it is checked first, and leaves a step to run."""

from __future__ import annotations

import contextlib
import enum
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from sccsformula.errors import SccsError, placed
from sccsformula.language import ir
from sccsformula.language.statements import Statement

if TYPE_CHECKING:
    from sccsformula.report.disclosure import Disclosure
    from sccsformula.study.scope import Scope


@dataclass(frozen=True)
class StudyStatement(Statement):
    """A new statement derives from this, and has a line in `statements.STATEMENTS`."""

    # Whether a study has at most one, which covers all of it.
    is_unique: ClassVar[bool] = False
    # Analyses that refit need the data on one machine, and send them to a cluster's workers themselves.
    needs_local_data: ClassVar[bool] = True
    # Whether it fits models to data of its own, so that a study without `data` may still define them.
    brings_data: ClassVar[bool] = False

    def declare(self, scope: Scope) -> None:
        """Set what holds above this statement too. It is called before any `prepare`."""

    def prepare(self, scope: Scope) -> Step | None:
        """Find every fault that shows without data, and return the work to do, if there is any.

        It reads nothing. What needs the data, but no fit, goes to `scope.with_data`.
        """


@dataclass
class Work:
    """What steps share: the fits so far, and where work is done."""

    workers: int | None = None
    client: Any = None
    disclosure: Disclosure | None = None
    # Where a screen keeps its progress, and the files that it has made there.
    journal_folder: Path | None = None
    journals: list[Path] = field(default_factory=list)
    fits: dict[str, Any] = field(default_factory=dict)
    # The result of each statement that names one, as it is shown: under a minimum count, its safe parts.
    shown: dict[str, Any] = field(default_factory=dict)

    def call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """`function`, on this study's cores or cluster if it can use them."""
        takes = inspect.signature(function).parameters
        placement = {"workers": self.workers, "client": self.client}
        return function(*arguments, **options, **{k: v for k, v in placement.items() if k in takes})


class Release(enum.Enum):
    """What is shown of a step's result under a minimum count."""

    # The step is not even run.
    NOTHING = enum.auto()
    SAFE_PARTS = enum.auto()
    # Its safe parts if counts are rounded, and otherwise nothing.
    IF_ROUNDED = enum.auto()
    # It reads no data, or only `Work.shown`.
    WHOLE = enum.auto()


@dataclass(frozen=True)
class Step:
    """`subject` is the model or simulation that it is about. `tables` name the frames that are saved."""

    statement: Statement
    subject: str
    title: str
    do: Callable[[Work], Any]
    tables: tuple[str, ...] = ("table",)
    release: Release = Release.NOTHING
    # The fits that it reads, and any columns of its own that name the rows of its table.
    models: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    # Whether fits of its own have intervals from t, whose degrees of freedom count people.
    is_jackknifed: bool = False
    # Its place in the report: "methods", "diagram", "people", "results", "checks" or "appendix".
    section: str = "results"

    @property
    def kind(self) -> str:
        return self.statement.word()


def together(*checks: Callable[[], Any]) -> list[Any]:
    """What each of `checks` gives. All are made though one fails, so that no fault hides another."""
    results, errors = [], list[Exception]()
    for check in checks:
        try:
            results.append(check())
        except (SccsError, ExceptionGroup) as error:
            errors.append(error)
    if errors:
        raise ExceptionGroup("Faults of a statement", errors)
    return results


@contextlib.contextmanager
def located(node: ir.Node) -> Iterator[None]:
    """An error keeps its class and messages, and gains the file, the line and carets under `node`."""
    try:
        yield
    except (SccsError, ExceptionGroup) as error:
        raise _placed_each(error, node) from None


def _placed_each(error: Exception, node: ir.Node) -> Exception:
    if isinstance(error, ExceptionGroup):
        return error.derive([_placed_each(own, node) for own in error.exceptions])
    return placed(error, node.span) if isinstance(error, SccsError) else error
