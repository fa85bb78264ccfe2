"""Write a hypnogram as each scoring program would, in each of its dialects."""

import io
import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np
import openpyxl
from scipy.io import savemat

from braindecode_tta.datasets import STAGES
from tests import formats, helpers

AASM = {-1: "unscored", **dict(enumerate(STAGES))}
SFREQ = 16
# In the order of the labels 0 to 4, and then unscored.
WORDS = {
    "plain": "W N1 N2 N3 REM unscored",
    "luna": "W N1 N2 N3 R ?",
    "remlogic": "SLEEP-S0 SLEEP-S1 SLEEP-S2 SLEEP-S4 SLEEP-REM SLEEP-MT",
    "alice": "Wake NonREM1 NonREM2 NonREM3 REM NotScored",
    "wonambi": "Wake NREM1 NREM2 NREM3 REM Artefact",
    "domino": "Wake N1 N2 N3 Rem A",
    "german": "Wach Stadium_1 Stadium_2 Stadium_4 Rem Artefakt",
    "yasa": "WAKE N1 N2 N3 REM UNS",
    "elan": "0 1 2 3 5 -1",
    "ucd": "0 2 3 4 1 8",
    "codes": "0 1 2 3 4 -1",
}


@dataclass
class Night:
    """Labels of 30-s epochs, the first of which is ``lead`` epochs into the recording."""

    labels: list
    start: datetime
    lead: int = 0

    def words(self, kind):
        names = WORDS[kind].split()
        return [names[label].replace("_", " ") for label in self.labels]

    def epochs(self, kind="plain"):
        """Give each epoch's word, its onset in seconds, and its time on the wall."""
        onsets = [30 * (self.lead + number) for number in range(len(self.labels))]
        times = [self.start + timedelta(seconds=onset) for onset in onsets]
        return list(zip(self.words(kind), onsets, times, strict=True))

    def runs(self, kind="plain"):
        """Give each run's word, onset and end."""
        runs = [list(run) for _, run in groupby(self.epochs(kind), lambda epoch: epoch[0])]
        return [(run[0][0], run[0][1], run[-1][1] + 30) for run in runs]

    @property
    def seconds(self):
        return 30 * (self.lead + len(self.labels))


def lines(heading, rows):
    return "\n".join([*[heading] * bool(heading), *rows]) + "\n"


def elapsed(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def later(time):
    return time + timedelta(seconds=30)


def table(heading, row, kind="plain"):
    return lambda n: lines(heading, (row(*epoch) for epoch in n.epochs(kind)))


def table_of_runs(heading, row, kind="plain"):
    return lambda n: lines(heading, (row(*run) for run in n.runs(kind)))


def domino(kind, form):
    def write(n):
        heading = (
            f"Signal ID: SchlafProfil\\profil\nStart Time: {n.start:%d.%m.%Y %X}\nRate: 30 s\n"
        )
        return table(heading, lambda s, _, c: f"{c:{form}},000; {s}", kind)(n)

    return write


def remlogic_text(form):
    def write(n):
        heading = (
            f"RemLogic Event Export\nPatient:\t\nRecording Date:\t{n.start:%d/%m/%Y}\n\nEvents "
            "Included:\nMCAP-A1\nSLEEP-S0\n\nSleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]"
        )

        def row(word, _, time):
            other = f"\nS2\t{time + timedelta(seconds=7):{form}}\tMCAP-A1\t5" * (word == "SLEEP-S2")
            return f"{word[6:].replace('S0', 'W')}\t{time:{form}}\t{word}\t30{other}"

        return table(heading, row, "remlogic")(n)

    return write


def remlogic_xml(n):
    events = "".join(
        f"<Event><Type>{kind}</Type><StartTime>{c.isoformat()}.000000</StartTime>"
        f"<StopTime>{later(c).isoformat()}.000000</StopTime></Event>\n"
        for s, _, c in n.epochs("remlogic")
        for kind in (s, "SNORE")
    )
    return f'<?xml version="1.0"?>\n<EventExport><Events>{events}</Events></EventExport>'


def alice(n):
    stages = "".join(f'<Stage Type="{s}" Start="{t}" />\n' for s, t, _ in n.runs("alice"))
    return (
        '<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd"><Session>'
        f"<RecordingStart>{n.start.isoformat()}</RecordingStart><Duration>{n.seconds}</Duration>"
        '</Session><StagingData><MachineStaging><Stage Type="Wake" Start="0" /></MachineStaging>'
        f"<UserStaging><NeuroAdultAASMStaging>{stages}</NeuroAdultAASMStaging></UserStaging>"
        "</StagingData></PatientStudy>"
    )


def wonambi(n):
    epochs = "".join(
        f"<epoch><epoch_start>{t}</epoch_start><epoch_end>{t + 30}</epoch_end><stage>{s}</stage>"
        "<quality>Good</quality></epoch>"
        for s, t, _ in n.epochs("wonambi")
    )
    return (
        f"<annotations><dataset><start_time>{n.start.isoformat()}</start_time></dataset>"
        f'<rater name="a"><stages>{epochs}</stages></rater></annotations>'
    )


def scoringhero(n):
    epochs = [
        {"start": t, "end": t + 30, "stage": None if s == "unscored" else s, "digit": 1}
        for s, t, _ in n.epochs()
    ]
    return json.dumps([epochs, []], indent=1)


def elan(step):
    def write(n):
        values = np.repeat(n.words("elan"), 30 // step)
        return lines(
            f"time_base {step}.0\nsampling_period 0.01\nepoch_nb {len(values)}\nepoch_list", values
        )

    return write


def saved(save):
    def write(n):
        save(file := io.BytesIO(), n)
        return file.getvalue()

    return write


def workbook(heading, row):
    def save(file, n):
        book = openpyxl.Workbook()
        for cells in [heading, *(row(*epoch) for epoch in n.epochs())]:
            book.active.append(cells)
        book.save(file)

    return saved(save)


def edf_plus(file, n):
    events = [(onset, end - onset, f"Sleep stage {s}") for s, onset, end in n.runs("luna")]
    helpers.write_edf(file, [], start=n.start, annotations=events)


def nsrr(n):
    names = {"W": "Wake|0", "REM": "REM sleep|5", "unscored": "Unscored|9"}
    return formats.nsrr_xml(
        [
            ("Stages|Stages", names.get(s, f"Stage {s[1:]} sleep|{s[1:]}"), t, e - t)
            for s, t, e in n.runs()
        ]
    )


LUNA = "class\tinstance\tchannel\tstart\tstop\tmeta"
# These give times, so their first epoch need not be the recording's.
TIMED = {
    "luna_seconds.annot": table(LUNA, lambda s, t, _: f"{s}\t.\t.\t{t}\t{t + 30}\t.", "luna"),
    "luna_clock.annot": table(
        LUNA, lambda s, _, c: f"{s}\t.\t.\t{c:%H.%M.%S}\t{later(c):%H.%M.%S}\t.", "luna"
    ),
    "luna_elapsed.annot": table_of_runs(
        "", lambda s, t, e: f"{s}\t0+{elapsed(t)}\t+{e - t}", "luna"
    ),
    "luna_epochs.annot": table_of_runs(
        "", lambda s, t, e: f"{s}\te:{t // 30 + 1}\te:{e // 30}", "luna"
    ),
    "domino.txt": domino("domino", "%X"),
    "domino_dated.txt": domino("german", "%d.%m.%Y %X"),
    "remlogic.txt": remlogic_text("%X"),
    "remlogic_dots.txt": remlogic_text("%H.%M.%S"),
    "remlogic.xml": remlogic_xml,
    "alice.rml": alice,
    "wonambi.xml": wonambi,
    "scoringhero.json": scoringhero,
    "nsrr.xml": nsrr,
    "annotations.edf": saved(edf_plus),
    "sub-1_task-sleep_events.tsv": table(
        "onset\tduration\tstage", lambda s, t, _: f"{t}\t30\t{s}", "ucd"
    ),
    "clock.csv": table("Clock time,Stage", lambda s, _, c: f"{c:%X},{s}"),
    "am_pm.csv": table("Time,Stage", lambda s, _, c: f"{c:%I:%M:%S %p},{s}"),
    "twelve_hours.csv": table("Clock time,Stage", lambda s, _, c: f"{c:%I:%M:%S},{s}"),
    "dated.csv": table("Time,Stage", lambda s, _, c: f"{c},{s}"),
    "offset.csv": table("start,duration,stage", lambda s, _, c: f"{c.isoformat()}+01:00,30,{s}"),
    "excel_minutes.csv": table("Time,Stage", lambda s, _, c: f"{c.month}/{c.day}/{c:%Y %H:%M},{s}"),
    "elapsed.csv": table("Elapsed time,Stage", lambda s, t, _: f"{elapsed(t)},{s}"),
    "minutes.csv": table("Time (mm:ss),Stage", lambda s, t, _: f"{t // 60:02}:{t % 60:02},{s}"),
    "decimal_commas.csv": table(
        "Beginn;Dauer;Stadium", lambda s, t, _: f"{t},0;30,0;{s}", "german"
    ),
    "epoch_ranges.csv": table_of_runs(
        "Start epoch,End epoch,Stage", lambda s, t, e: f"{t // 30 + 1},{e // 30},{s}"
    ),
    "samples.csv": table_of_runs(
        "start_sample,end_sample,stage", lambda s, t, e: f"{t * SFREQ},{e * SFREQ},{s}"
    ),
    "clock.xlsx": workbook(["Clock time", None, "Stage"], lambda s, _, c: [c.time(), None, s]),
    "dated.xlsx": workbook(["Stage", "Start"], lambda s, _, c: [s, c]),
}
LISTED = {
    "words.txt": lambda n: lines("", n.words("plain")),
    "runs.csv": table_of_runs("Stage,Epochs", lambda s, t, e: f"{s},{(e - t) // 30}"),
    "elan.hyp": elan(30),
    "elan_seconds.hyp": elan(1),
    "codes_a_second.txt": lambda n: lines("", np.repeat(n.words("codes"), 30)),
    "codes_a_sample.txt": lambda n: lines("", np.repeat(n.words("codes"), 30 * SFREQ)),
    "yasa.json": lambda n: json.dumps({"values": n.words("yasa"), "freq": "30s", "start": None}),
    "codes_dreem.json": lambda n: json.dumps(n.labels),
    "codes_dreem_lines.json": lambda n: json.dumps(n.labels, indent=2),
    "codes.npy": saved(lambda file, n: np.save(file, np.array(n.labels, "i1"))),
    "words.npy": saved(lambda file, n: np.save(file, np.array(n.words("plain"))[:, None])),
    "codes.mat": saved(lambda file, n: savemat(file, {"any": np.array(n.labels, float), "fs": 1})),
    "codes_packed.mat": saved(
        lambda file, n: savemat(file, {"h": n.labels}, do_compression=True, oned_as="column")
    ),
}
WRITERS = TIMED | LISTED


def export(name, night, folder):
    """Write a file; give its path, and the arguments that it needs."""
    content = WRITERS[name](night)
    if name.endswith("_events.tsv"):
        levels = dict(zip(WORDS["ucd"].split(), WORDS["plain"].split(), strict=True))
        (folder / "task-sleep_events.json").write_text(json.dumps({"stage": {"Levels": levels}}))
        (folder / "dataset_description.json").write_text("{}")
        (folder := folder / "sub-1" / "eeg").mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name, {"codes": AASM} if name.startswith("codes") else {}
