"""Whatever two scorers and their file manager do, no answer that was acknowledged is lost.

Nor does a finished night change, until it is reopened.
"""

import os
import shutil
from itertools import count
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from braindecode_tta.app.answers.reviewed import OPEN
from braindecode_tta.app.answers.study import Study
from braindecode_tta.app.cli import main
from braindecode_tta.app.page.views import id_of
from braindecode_tta.datasets import STAGES
from tests import browsing, nights, reviews

# The two nights are told apart by their numbers of epochs.
LENGTHS = (12, 14)
NIGHTS, SCORERS = st.sampled_from(LENGTHS), st.sampled_from(["first", "second"])
STAGE_NUMBERS = st.integers(0, 4)


class Lab(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self._home, self._numbers = Path.cwd(), count()
        self._root = mkdtemp()
        os.chdir(mkdtemp(dir=self._root))
        Path("in").mkdir()
        self.stems = {n: f"night{n}" for n in LENGTHS}
        for n, stem in self.stems.items():
            nights.edf(f"in/{stem}.edf", {"C3-M2": nights.eeg(n)})
        # For each night, the answers that stand, in order: scorer, position, stage and where.
        self.given = {n: [] for n in LENGTHS}
        # The reviewed table of each night that is finished.
        self.finished = {}
        self.stale, self.checks = {}, {n: {} for n in LENGTHS}
        self.stage_again(False)

    def teardown(self):
        os.chdir(self._home)
        shutil.rmtree(self._root)

    def found(self):
        """Read the folder afresh, and give each night's stem and its state."""
        study = Study(Path("out"), lambda _: None)
        own = [(stem, study.reviewed(name)) for stem, name in study.nights().items()]
        assert sorted(len(night.given) for _, night in own) == list(LENGTHS)
        return {len(night.given): (stem, night) for stem, night in own}

    def post(self, n, scorer, **step):
        client, path = browsing.app(scorer=scorer).test_client(), id_of(self.found()[n][0])
        night = client.get(f"/nights/{path}?token=secret").json
        step |= {"key": night["key"], "revision": night["state"]["revision"]}
        reply = client.post(f"/nights/{path}?token=secret", json=step)
        client.application.extensions["renewal"].finish()  # as a server does when it ends
        return reply.status_code == 200

    @rule(n=NIGHTS, scorer=SCORERS, position=st.integers(0, 5), stage=STAGE_NUMBERS)
    def answer_on_the_page(self, n, scorer, position, stage):
        is_taken = self.post(n, scorer, action="answer", position=position, stage=stage)
        assert is_taken == (n not in self.finished)
        if is_taken:
            is_disputed = len(set(self.opinions(n).get(position, {}).values())) > 1
            self.given[n].append((scorer, position, stage, "settled" if is_disputed else "page"))

    @rule(n=NIGHTS, position=st.integers(0, 5), settles=st.booleans())
    def dispute(self, n, position, settles):
        for scorer, stage in [("first", 0), ("second", 1), ("second", 2)][: 2 + settles]:
            self.answer_on_the_page(n, scorer, position, stage)

    @rule(n=NIGHTS, scorer=SCORERS)
    def finish_or_reopen(self, n, scorer):
        assert self.post(n, scorer, action="reopened" if n in self.finished else "finished")
        if not self.finished.pop(n, None):
            self.finished[n] = self.found()[n][1].table()

    @rule()
    def copy_the_study(self):
        """The work goes on in the copy, while the original still exists."""
        copy = Path(mkdtemp(dir=self._root))
        shutil.copytree(".", copy, dirs_exist_ok=True)
        os.chdir(copy)
        self.stage_again(True)
        assert len(nights.table("out/summary.tsv")) == len(LENGTHS)

    def opinions(self, n):
        """Give each scorer's latest stage for each position. That of the first one stands."""
        found = {}
        for scorer, position, stage, via in self.given[n]:
            found[position] = ({} if via == "settled" else found.get(position, {})) | {
                scorer: stage
            }
        return found

    @rule(n=NIGHTS, scorer=SCORERS, redoes=st.booleans())
    def undo(self, n, scorer, redoes):
        own = [
            k
            for k, (who, *_, via) in enumerate(self.given[n])
            if who == scorer and via != "list" and n not in self.finished
        ]
        assert self.post(n, scorer, action="undo") == bool(own)
        if own and redoes:
            assert self.post(n, scorer, action="redo")
        elif own:
            del self.given[n][own[-1]]

    @rule(
        n=NIGHTS, scorer=SCORERS, flag=st.sampled_from(["--list", "--audit"]), stage=STAGE_NUMBERS
    )
    def fill_a_list(self, n, scorer, flag, stage):
        if n in self.finished:
            return
        stem = self.found()[n][0]
        reviews.review(flag, 2, "--scorer", scorer)
        listed = Path(f"out/{stem}_ask.tsv")
        if listed.exists() and (nights.table(listed).stage == "").all():
            filled = reviews.fill(np.array([STAGES[stage]] * n), stem)
            reviews.review("--apply", "--scorer", scorer)  # it may name a list of an earlier name
            self.given[n] += [(scorer, epoch - 1, stage, "list") for epoch in filled]

    @rule(is_smoothed=st.booleans())
    def stage_again(self, is_smoothed):
        assert main([*reviews.STAGE, "--smoothing", "hmm" if is_smoothed else "none"]) == 0

    @rule(n=NIGHTS)
    def rename(self, n):
        stem = f"renamed{next(self._numbers)}"
        Path(f"in/{self.stems[n]}.edf").rename(f"in/{stem}.edf")
        self.stems[n] = stem
        self.stage_again(True)

    @rule()
    def swap_names(self):
        a, b = self.stems.values()
        for old, new in ((a, "spare"), (b, a), ("spare", b)):
            Path(f"in/{old}.edf").rename(f"in/{new}.edf")
        self.stems = dict(zip(LENGTHS, (b, a), strict=True))
        self.stage_again(True)

    @rule()
    def copy_the_visible_files(self):
        """The visible file of answers is whole again after any command that writes."""
        reviews.review("--apply")
        shutil.rmtree("out/.braindecode-tta")
        self.stage_again(True)

    @rule()
    def open_in_a_spreadsheet(self):
        self.stale = {path: path.read_bytes() for path in Path("out").glob("*_answers.tsv")}

    @precondition(lambda self: self.stale)
    @rule()
    def save_from_the_spreadsheet(self):
        for path, content in self.stale.items():
            path.write_bytes(content.replace(b"\n", b"\r\n"))

    @rule(n=NIGHTS)
    def delete_the_answers(self, n):
        Path(f"out/{self.found()[n][0]}_answers.tsv").unlink(missing_ok=True)

    @invariant()
    def each_night_has_its_own_answers_and_its_checks_stay_as_they_were(self):
        for n, (_, night) in self.found().items():
            logged = [e for e in night.entries if e["action"] == "answer"]
            logged = [(e["scorer"], int(e["epoch"]) - 1, STAGES.index(e["stage"])) for e in logged]
            assert sorted(logged) == sorted(answer[:3] for answer in self.given[n])
            stands = {
                position: next(iter(own.values())) for position, own in self.opinions(n).items()
            }
            assert night.given.tolist() == [stands.get(k, OPEN) for k in range(n)]
            assert night.is_finished == (n in self.finished)
            assert night.table() == self.finished.get(n, night.table())
            results = {c.id: c.audit.agreement(c.first) for c in night.checks if c.is_complete}
            assert results.items() >= self.checks[n].items()
            self.checks[n] = results


TestLab = pytest.mark.filterwarnings("ignore")(Lab.TestCase)
# To shrink a failure would take many minutes.
TestLab.settings = settings(max_examples=15, stateful_step_count=14, phases=[Phase.generate])
