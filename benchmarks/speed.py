"""Time of the package over time of a plain PyTorch loop, interleaved in one run."""

import argparse
import subprocess
import sys
import warnings
from functools import partial
from itertools import cycle, product
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import _plain as plain
import pandas as pd
import torch
from _shared import hardware, show
from braindecode.models import AttnSleep, EEGNet, SleepStagerChambon2018, USleep

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import ATTA, GatedTent, Prototype

SLEEP = {"n_outputs": 5, "n_times": 3000, "sfreq": 100}
# Each with the shape of a window, and the number of windows to time.
NETWORKS = {
    "EEGNet": (lambda: EEGNet(n_chans=30, n_outputs=2, n_times=384), (30, 384), 512),
    "Chambon": (lambda: SleepStagerChambon2018(1, apply_batch_norm=True, **SLEEP), (1, 3000), 2048),
    "AttnSleep": (lambda: AttnSleep(**SLEEP), (1, 3000), 512),
    "USleep": (lambda: USleep(n_chans=2, **SLEEP), (2, 3000), 384),
}


def interleaved(runs, repeats):
    """Give each run's times, from rounds in which every run has one turn."""
    times = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            start = perf_counter()
            run()
            times[name].append(perf_counter() - start)
    return pd.DataFrame(times)


def ratios(model, X, repeats):
    def ours(method, x=X, **options):
        return lambda: TestTimeAdapter(model, method, **options).predict_proba(x)

    def fastest(runs):
        return interleaved(runs, repeats).min()

    profile = TestTimeAdapter(model).fit(X[:64]).profile_
    X *= 0.3  # so that auto has something to correct
    states = 0.3 * with_states(X.shape)
    loops = {size: lambda size=size: plain.frozen(model, X, size) for size in (16, 64, 256)}
    runs = {
        "frozen": ours("frozen"),
        "auto": ours("auto"),
        "auto with profile": ours("auto", profile=profile),
        "auto on a signal with states": ours("auto", states),
        "auto on interleaved trials": ours("auto", order="interleaved"),
    }
    times = fastest(loops | runs)
    result = (times[list(runs)] / times[list(loops)].min()).to_dict()

    stream, windows = TestTimeAdapter(model).stream(), cycle(states)
    stream.push(states[:64])
    runs = {
        "plain": lambda: plain.frozen(model, X[:1], 1),
        "push": lambda: stream.push(next(windows)),
    }
    pushes = interleaved(runs, 600)
    median, high = pushes["push"].quantile([0.5, 0.99])
    result["auto push: median"] = median / pushes["plain"].median()
    result["auto push: 99th percentile over median"] = high / median

    # The gate is held open, which is the slow case.
    half, few = X[: len(X) // 2], X[: len(X) // 16]
    runs = {"tent": ours("tent", half), "gated_tent": ours(GatedTent(gate=False), half)}
    times = fastest({"plain": lambda: plain.tent(model, half), **runs})
    result |= (times[list(runs)] / times["plain"]).to_dict()
    # ATTA's plain loop has blocks of 20 windows, which fit in memory for any network.
    small = {"batch_size": 20, "bank_size": 16}
    for name, method, x, sizes in (("prototype", Prototype, few, {}), ("atta", ATTA, half, small)):
        runs = {
            f"{name} as published": ours(method.as_published(**sizes), x),
            name: ours(method(), x),
        }
        times = fastest({"plain": lambda name=name, x=x: getattr(plain, name)(model, x), **runs})
        result |= (times[list(runs)] / times["plain"]).to_dict()
    return result | {"plain forward of one window in ms": 1000 * pushes["plain"].median()}


def with_states(shape):
    """Alternate two states, since auto holds no vote on a signal with only one."""
    noise, is_slow = torch.randn(shape), torch.arange(shape[0])[:, None, None] // 20 % 2
    return noise + is_slow * noise.cumsum(-1) / shape[-1] ** 0.5 * 5


def sequence_ratios(repeats):
    """Time USleep on sequences of 35 epochs, against the best plain loop over the same ones."""
    model, X = USleep(n_chans=2, **SLEEP).eval(), torch.randn(700, 2, 3000)
    rows = X.view(-1, 35, 2, 3000)
    runs = {size: lambda size=size: plain.frozen(model, rows, size) for size in (1, 4)}
    adapters = {name: TestTimeAdapter(model, name, sequence=35) for name in ("frozen", "auto")}
    runs |= {name: partial(adapter.predict_proba, X) for name, adapter in adapters.items()}
    times = interleaved(runs, repeats).min()
    return {f"{name} with sequences": times[name] / times[[1, 4]].min() for name in adapters}


def over_frozen(model, X, repeats, **options):
    """Give auto's cost over frozen's, in forward passes and in time."""
    runs, passes, counts = {}, {}, []
    with model.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel())):
        for name in ("frozen", "auto"):
            runs[name] = partial(TestTimeAdapter(model, name, **options).predict, X)
            counts.clear()
            runs[name]()
            passes[name] = sum(counts)
    times = interleaved(runs, repeats).min()
    return {
        "forward passes": passes["auto"] / passes["frozen"],
        "time": times["auto"] / times["frozen"],
    }


def falling_cost(repeats):
    """Cost auto along ever longer streams with states."""
    model = SleepStagerChambon2018(1, 100, n_times=500, n_outputs=5).eval()
    lengths = (500, 2000, 8000, 32_000)
    return pd.DataFrame({n: over_frozen(model, with_states((n, 1, 500)), repeats) for n in lengths})


def default_on_a_night(repeats):
    """Cost auto on eight hours with states."""
    table, setups = {}, [("Chambon", None), ("AttnSleep", None), ("USleep", None), ("USleep", 20)]
    for (name, sequence), mode in product(setups, ("online", "offline")):
        build, shape, _ = NETWORKS[name]
        X, label = 0.3 * with_states((960, *shape)), name + " with sequences" * bool(sequence)
        table[label, mode] = over_frozen(build().eval(), X, repeats, mode=mode, sequence=sequence)
    return pd.DataFrame(table).T.rename_axis(["network", "mode"])


def wide_streams(repeats):
    """Save a stream that was told 256 labels, and time one more, at two numbers of channels."""
    streams, sizes, y = {}, {}, torch.randint(4, (256,)).numpy()
    for n_chans in (26, 256):
        model = EEGNet(n_chans=n_chans, n_outputs=4, n_times=384).eval()
        streams[n_chans] = stream = TestTimeAdapter(model, order="interleaved").stream()
        stream.push(torch.randn(256, n_chans, 384))
        with TemporaryDirectory() as folder:
            stream.tell(range(256), y).save(path := Path(folder, "stream"))
            sizes[n_chans] = path.stat().st_size / 1e6
    runs = {n: partial(stream.tell, [255], y[255:]) for n, stream in streams.items()}
    times = interleaved(runs, repeats).min()
    columns = {"saved stream in MB": sizes, "tell in ms": 1000 * times}
    return pd.DataFrame(columns | {"against 26 channels": times / times[26]})


def import_ratio():
    script = (
        "from time import perf_counter as t; a = t(); import braindecode; b = t();"
        "from braindecode_tta import TestTimeAdapter; print((t() - a) / (b - a))"
    )
    return float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", script]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(NETWORKS))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the networks are untrained and the signal is noise
    table = {}
    for name in options.networks:
        torch.manual_seed(0)
        build, shape, n_windows = NETWORKS[name]
        table[name] = ratios(build().eval(), torch.randn(n_windows, *shape), options.repeats)
        print(f"{name} is done", file=sys.stderr, flush=True)
    if "USleep" in table:
        table["USleep"] |= sequence_ratios(options.repeats)
    print(hardware())
    show("speed", pd.DataFrame(table).rename_axis("what"), 2)
    show("speed_default", default_on_a_night(options.repeats), 1)
    show("speed_by_length", falling_cost(options.repeats).rename_axis("windows"), 1)
    show("speed_wide", wide_streams(options.repeats).rename_axis("channels"), 1)
    print(f"Import, over braindecode's alone: {import_ratio():.3f}")


if __name__ == "__main__":
    main()
