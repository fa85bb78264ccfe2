"""Every number that the correction and the verdict rest on. Amplitudes are natural logs."""

from dataclasses import dataclass
from math import log


@dataclass
class Constants:
    """The constants, each with its reason. ``benchmarks/auto_parts.py`` varies them."""

    # The edges of the bands that describe a window, in Hz.
    bands: tuple[float, ...] = (0, 2.34, 3.91, 7.03, 10.16, 13.28, 17.97, 24.22, 32.03)
    # And of the octaves, in which the states' contrast is measured.
    octaves: tuple[float, ...] = (0, 2.34, 5.47, 11.72, 24.22, 50.78)
    # The windows on either side that count as neighbours.
    near: tuple[int, ...] = (1, 2, 3)
    # The lags at which a state has lasted.
    lasting_lags: tuple[int, ...] = (6, 8, 10, 12, 14)
    # Fewer windows than this say nothing of states.
    fewest: int = 48
    # Coverage rises from 0 to 1 as the octaves swing slowly by this much,
    swing: tuple[float, float] = (0.13, 0.2)
    # as neighbours correlate this much,
    runs: tuple[float, float] = (0.2, 0.33)
    # and as the spectrum's shape swings for long, which it does not in wake alone.
    lasting: tuple[float, float] = (0.07, 0.13)
    # The coverage that is left without that last swing.
    brief: float = 0.4
    # Neighbours that correlate less than this are unrelated.
    no_runs: float = 0.1
    # No state lies further than this from the others in one band; an artefact does.
    artefact: float = 1.5
    # Nor further than this on average over bands; a loose electrode does.
    loose: float = 0.9

    # A verdict needs this many windows.
    fewest_for_verdict: int = 100
    # Predictions of five classes that explain less than this do not follow the states.
    sound: float = 0.35
    # The frozen network is clearly better if it explains this much more.
    worse: float = 0.1

    # Windows over which sums fade: a few sleep cycles, so that no single stage fills them.
    horizon: int = 512
    # Windows whose bands and predictions are remembered: a night.
    memory: int = 1024
    # No change of state moves the amplitude tenfold; an artefact does.
    outlier: float = log(10)
    # A lasting fourfold change is a new device,
    new_device: float = log(4)
    # once it has built up this much evidence, to which a window adds at most 1.
    device_evidence: float = 8
    # The windows whose means give the offset.
    recent: int = 32

    # The amplitudes of EEG that networks are trained on: standardised, microvolts, and volts.
    usual_amplitudes: tuple[float, ...] = (0.7, 18.0, 1.8e-5)
    # How far a trained network's logits lie apart for EEG and for noise, at least and at most.
    response: tuple[float, float] = (0.05, 30.0)
    # A network rescales its input if a fivefold gain moves its logits by less than this share.
    unmoved: float = 0.05
    # A larger ratio of amplitudes is taken for a wrong gain.
    max_physiological_log_gain: float = log(2.5)
    # A bin that stands this far above those around it holds a line,
    line_height: float = 0.7
    # if it lies above alpha and spindles, in Hz.
    lowest_line: float = 13.3
    # Nights of the source's lab stay within this of its weakest class, over all bands.
    max_attenuation: float = log(1.5)
    # No band is raised more than this to meet a profile: a notch cannot be undone.
    largest_boost: float = 2.0
    # Where a tilt begins and ends, in Hz.
    tilt: tuple[float, float] = (7.5, 50)

    # How sharply the weights follow the share explained: online after one horizon, and offline.
    sharpness: tuple[float, float] = (25, 40)
    # A difference in the share explained that may be chance, over a night.
    chance: float = 0.03
    # What a guess must gain on top, as splitting one state in two explains something,
    split: float = 0.2
    # in full once the network gives one class this often. Nor are classes then interleaved.
    one_class: tuple[float, float] = (0.6, 0.8)
    # What a gain must earn for each squared nat that it moves away from the source's level.
    level: float = 0.15
    # A setting is rounded to this, so that next to no correction is none.
    step: float = 0.05
    # Online, a guess stays only while it explains this much more than the frozen network,
    # or while a candidate leads by more than chance.
    margin: float = 0.02
    # From this coverage on, predictions can tell whether the repairs were right.
    can_tell: float = 0.5

    # Online, the candidates share this many forward passes for each window: at first, and once
    # the vote has had half a horizon to settle.
    online_effort: tuple[float, float] = (1.0, 0.5)
    # One that lies this many times chance behind the best is no longer run.
    lost: float = 4
    # ``chance`` holds for candidates that were run on this many windows of one horizon.
    sample: int = 128
    # The windows that a candidate must have been tried on, to count.
    fewest_trials: int = 8
    # The windows between two votes are an eighth of the stream so far, within these bounds.
    wait: tuple[int, int] = (16, 128)
    # Offline, the candidates may take this many forward passes for each window.
    offline_effort: float = 2.4
    # The second vote is among the first one's result and its neighbours at this distance.
    nearby: float = 0.5

    # The source's layer statistics count as this many windows. With 2 or 8, the trials of one
    # class that begin an SSVEP session did harm.
    source_windows: int = 32
    # Where the order of the classes is unknown, the frozen network runs on this many to guess it.
    guessing: int = 128
    # How far one class alone moves the features of one channel.
    class_shift: float = 0.55


CONSTANTS = Constants()
