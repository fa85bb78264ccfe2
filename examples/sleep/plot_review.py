"""
Reviewing a night with forty answers
====================================

The review asks for the epochs that teach it most, and corrects the others from the answers. The
night and the reviewer are simulated here: each answer is the night's true stage.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from braindecode_tta import TestTimeAdapter, viz
from braindecode_tta.datasets import STAGES, make_sleep_recordings
from braindecode_tta.evaluation import review_curve

X, y, _ = make_sleep_recordings(1, 900, lowpass=6, random_state=0)
info = mne.create_info(["C4-M1"], 100, "eeg")
raw, scored = mne.io.RawArray(1e-6 * X.reshape(1, -1), info, verbose=False), np.array(STAGES)[y]

review = TestTimeAdapter.pretrained("starter").review(raw)
probabilities = review.predict_proba()
print(f"The stager alone: {np.mean(review.predict() == scored):.0%}")
for _ in range(4):
    positions = review.ask(10)
    review.tell(positions, scored[positions])  # a person would look at these epochs
print(f"After 40 answers: {np.mean(review.predict() == scored):.0%}")

# %%
# With a real reviewer that accuracy is unknown. An audit estimates it, from random epochs.
positions = review.audit(40)
found = review.tell(positions, scored[positions]).agreement()
print("The audit: {accuracy:.0%}, from {low:.0%} to {high:.0%}".format(**found))

# %%
# Against correcting only the epochs of which the stager is least sure:
viz.plot_review_curve(review_curve(raw, probabilities, scored, classes=review.classes_))
plt.show()
