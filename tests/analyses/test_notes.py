"""The notes of analyses are messages, which keep their codes on the way to JSON and through a pickle."""

import pickle

import pytest

import sccsformula as sf


def test_a_sweeps_note_keeps_the_code_of_its_cause():
    data = sf.simulate.standard(seed=1)
    swept = sf.sweep(
        "event ~ expo(0:14) + pre(tau) | case(id)", data, tau=[14, -1], solver="native", workers=1
    )
    with pytest.raises(sf.FormulaError) as caught:
        sf.parse("event ~ expo(0:14) + pre(-1) | case(id)")
    cause = caught.value.message
    for own in (swept, pickle.loads(pickle.dumps(swept))):
        assert [(note.code, note) for note in own.notes] == [(cause.code, f"At tau = -1: {cause}")]


def test_failures_that_differ_in_their_counts_have_one_cause():
    def generator(seed):
        data = sf.simulate.standard(seed=seed)
        return data.assign(end=data["end"].where(data["id"] > 2 + seed % 7, -1))

    result = sf.simulate.run(generator, "event ~ expo(0:14) | case(id)", runs=4, seed=1, workers=1)
    [note] = result.notes
    assert result.failures["reason"].nunique() > 1 and len(note.splitlines()) == 2
    assert (note.code, note.fields["failed"]) == ("refit-failed", 4)
    assert [own["code"] for own in result.to_dict()["messages"]] == ["refit-failed"]
