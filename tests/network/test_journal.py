import errno
from pathlib import Path
from unittest import mock

import pytest

import sccsformula as sf
from sccsformula.network.journal import Journal


def test_after_a_full_disk_a_screen_goes_on_from_what_was_kept(tmp_path):
    journal = Journal(tmp_path, "screen", [])
    journal.add([{"a": 1}], int)
    with journal.path.open("ab") as file:
        file.write(b'{"b"')
    full = mock.MagicMock()
    full.__enter__().write.side_effect = OSError(errno.ENOSPC, "No space left on device")
    full.__exit__.return_value = False
    expected = pytest.raises(sf.UsageError, match="No space left on device.*run again")
    with mock.patch.object(Path, "open", return_value=full), expected:
        journal.add([{"b": 2}], int)
    assert journal.read(int) == {"a": 1}
    journal.add([{"b": 2}], int)
    assert journal.read(int) == {"a": 1, "b": 2}
