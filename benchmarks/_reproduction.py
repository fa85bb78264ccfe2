"""One run of a paper's protocol: its folder, from which it goes on after a stop, and its tables."""

import json
from pathlib import Path

import pandas as pd
import torch

from braindecode_tta import TestTimeAdapter
from braindecode_tta.evaluation import compare
from braindecode_tta.training import load_network, save_network

# The papers' own figures, times 100. Each row names the result of ours that stands beside it.
PUBLISHED = Path(__file__).with_name("published.csv")
# What a trained network depends on.
_SETTINGS = ("paper", "seed", "subjects", "nights", "epochs", "width", "context")


class Reproduction:
    def __init__(self, options):
        self.options, self.folder = options, options.out
        (self.folder / "networks").mkdir(parents=True, exist_ok=True)
        settings = {name: getattr(options, name) for name in _SETTINGS}
        path = self.folder / "settings.json"
        if path.exists() and (before := json.loads(path.read_text())) != settings:
            changed = [name for name in _SETTINGS if before.get(name) != settings[name]]
            raise SystemExit(f"{self.folder} holds a run with other {changed}. Give another --out.")
        path.write_text(json.dumps(settings))

    def training(self, n_epochs):
        """Give the arguments that every classifier takes."""
        return {
            "max_epochs": self.options.epochs or n_epochs,
            "device": self.options.device,
            "verbose": 0,
            "iterator_train__drop_last": False,
        }

    def network(self, name, build, train):
        """Load a network, or else let ``train`` train what ``build`` makes, and save it."""
        path = self.folder / "networks" / f"{name}.network"
        torch.manual_seed(self.options.seed)
        if not path.exists():
            print(f"Training {name}", flush=True)
            save_network(train(build()), path)
        return load_network(path, build()).eval()

    def compare(self, network, *arguments, sequence=None, **more):
        adapter = TestTimeAdapter(network, device=self.options.device, sequence=sequence)
        more |= {"n_jobs": self.options.jobs, "random_state": self.options.seed}
        return compare(adapter, *arguments, cache=self.folder / "results", **more)

    def write(self, results, left_out):
        """Write a row for each person, the paper's tables, and what is not reproduced."""
        results.to_csv(self.folder / "people.csv", index=False)
        for row in results.dropna(subset="error").drop_duplicates("error").itertuples():
            print(f"{row.method} failed: {row.error}")
        published = pd.read_csv(PUBLISHED, dtype={"table": str})
        published = published[published.paper == self.options.paper]
        metrics, keys = list(published.metric.unique()), ["shift", "method"]
        people = results.groupby([*keys, "subject"])[metrics].mean()
        ours = 100 * people.groupby(keys).mean().rename_axis(columns="metric").stack()
        beside = published.join(ours.rename("ours"), on=[*keys, "metric"])
        for name, table in beside.groupby("table", sort=False):
            text = table.drop(columns=["paper", "table"]).round(2).to_csv(index=False)
            (self.folder / f"table_{name}.csv").write_text(text)
            print(f"\nTable {name}\n{text}")
        listed = "".join(f"- {line}\n" for line in left_out)
        (self.folder / "left_out.txt").write_text(listed)
        print(f"Left out:\n{listed}")
