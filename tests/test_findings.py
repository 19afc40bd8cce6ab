"""Findings have codes, which files keep and which the manual lists."""

import copy
import io
import json
import math
import pickle
import re
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk
from gibbskit._findings import DEFINITIONS, UNLISTED, as_findings
from gibbskit.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = runpy.run_path(str(ROOT / "docs" / "findings.py"))
LISTED = [own for rows in MANUAL["definitions"]().values() for own in rows]
X = np.arange(8.0)

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")


def holed(x):
    return math.nan if x[0] > 1 else x[0] ** 2


RUNS = {
    "sample": (
        lambda **more: gk.sample(lambda x: -holed(x), [0.0], method="am", max_evals=200, **more),
        {"low-ess": True, "returned-nan": False},
    ),
    "importance": (
        lambda **more: gk.importance_sample(lambda x: -holed(x), stats.norm(), 50, **more),
        {"few-weights": True, "returned-nan": False},
    ),
    "minimize": (
        lambda **more: gk.minimize(holed, bounds=[(-2, 9), (0, 1)], **more),
        {"returned-nan": False},
    ),
    "least squares": (
        lambda **more: gk.least_squares(lambda x: X - x[0] - x[1], [1, 1], **more),
        {"undetermined": False},
    ),
    "fit": (
        lambda **more: gk.fit(lambda x, a: a * x, X, X**2, sigma=1, draws=20, **more),
        {"misfit": False, "low-ess": True},
    ),
}


def listed(result):
    return [(found.code, found.message, found.is_fault) for found in result.findings]


def test_the_manual_is_current():
    page = MANUAL["PAGE"].read_text(encoding="utf-8")
    assert MANUAL["rewritten"](page) == page, "run python docs/findings.py"


def test_every_definition_is_listed_under_a_code_of_its_own():
    codes = [own.code for own in LISTED]
    assert sorted(codes) == sorted({own.code for own in DEFINITIONS} - {UNLISTED})
    assert all(re.fullmatch(r"[a-z]+(-[a-z]+)*", code) for code in codes)
    for own in LISTED:
        (own.message + own.advice).encode("cp1252")


@pytest.mark.parametrize("name", RUNS)
def test_codes_outlast_their_wording(name, tmp_path, monkeypatch):
    call, expected = RUNS[name]
    run = call(seed=1, checkpoint=tmp_path / "checkpoint")
    run.save(tmp_path / "run.nc")
    before = listed(run)
    monkeypatch.setattr("gibbskit._findings.DEFINITIONS", [])  # so no text can be recognised
    assert expected.items() <= {code: is_fault for code, _, is_fault in before}.items()
    assert run.warnings == [message for _, message, _ in before]
    assert {type(text) for text in run.warnings} == {str}
    copies = [copy.deepcopy(run), gk.load(tmp_path / "run.nc")]
    copies.append(call(seed=1, checkpoint=tmp_path / "checkpoint"))
    if name != "fit":  # which holds its model, a lambda
        copies += [pickle.loads(pickle.dumps(run)), gk.load(tmp_path / "checkpoint")]
    for other in copies:
        assert listed(other) == before


def test_texts_in_released_files_get_their_codes(tmp_path):
    codes = set()
    for name in ("released-v1.zip", "defaults-ce2cd75.zip"):
        with zipfile.ZipFile(ROOT / "tests" / "fixtures" / name) as archive:
            files = zipfile.ZipFile(io.BytesIO(archive.read("files.zip")))
        for member in (member for member in files.namelist() if member.endswith(".nc")):
            result = gk.load(files.extract(member, tmp_path))
            codes |= {found.code for found in result.findings}
            if isinstance(result, gk.sampling.SampleResult):
                assert result.converged != any(found.is_fault for found in result.findings)
    assert {"returned-nan", "low-ess", "chains-disagree", "too-few-draws"} <= codes


def test_released_wordings_keep_their_codes():
    climbs = "Too few climbs from afar came back to rule out other modes."
    offers = (
        "The first 1,024 offers weigh too little, as the chain had not yet found the target's mass "
        "or its scale, so log_evidence is too low: the later ones give 0.1234."
    )
    found = [(own.code, own.message) for own in as_findings([climbs, offers])]
    assert found == [("few-climbs", climbs), ("slow-start", offers)]


def test_a_text_that_no_definition_fits_keeps_its_place():
    run = gk.load(ROOT / "tests" / "fixtures" / "sample-v1.nc")
    assert [entry for entry in listed(run) if entry[0] == UNLISTED] == [
        (UNLISTED, "?", True),
        (UNLISTED, "!", False),
    ]


@pytest.mark.parametrize("own", LISTED, ids=lambda own: own.code)
def test_no_definition_is_taken_for_another(own):
    assert as_findings(["7".join(own.wording) + "7"], own.is_fault)[0].code == own.code


def test_refine_and_the_command_line_have_them(capsys):
    estimate = gk.refine(X, np.where(X == 0, math.nan, X))
    assert [found.code for found in estimate.findings] == ["rows-dropped"]
    assert main(["sample", "funnel", "--method", "am", "--draws", "4", "--json"]) == 3
    found = json.loads(capsys.readouterr().out)["findings"][0]
    assert (found["code"], found["is_fault"]) == ("too-few-draws", True)
