"""What a design tells its reader is in the codes and fields of its messages."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.messages import withheld
from sccsformula.solve.optimiser import Diverged

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
CASES = pd.DataFrame({"id": range(8), "start": 1, "end": 100, "expo": 40, "x": [0, 1] * 4})
CASES["event"] = [5, 15, 25, 35, 65, 75, 85, 95]


def test_a_note_holds_the_coefficients_that_it_names_in_a_field():
    fit = sf.fit("event ~ expo(0:9) | case(id)", CASES, solver="native")
    [note] = [note for note in fit.notes if note.code == "infinite-estimate"]
    assert note.fields["coefficients"] == ("expo[0:9]",)
    assert "expo[0:9]" not in withheld(note) and "it has no events" in withheld(note)


def test_an_additive_fit_saves_and_loads_its_messages():
    fit = sf.fit("event ~ x | aalen(id)", CASES, solver="native", vcov="robust")
    saved = fit.to_dict()
    [few] = [message for message in saved["messages"] if message["code"] == "few-cases"]
    assert few["fields"] == {"cases": 8} and "8" not in few["shareable"]
    assert [(note, note.code) for note in sf.load(saved).notes] == [(note, note.code) for note in fit.notes]


def test_a_fit_that_diverges_keeps_its_message_and_its_place_between_processes():
    error = pickle.loads(pickle.dumps(Diverged(np.ones(2))))
    assert error.beta.tolist() == [1, 1] and error.messages[0].code == "no-convergence"
    assert str(error).startswith("The fit did not converge")
