"""One recording under review: its answers, and what follows from them."""

import secrets
from typing import Any, Self

import numpy as np

from ...hypnograms.stages import meanings
from ...inputs.windows import CROP, GAP
from ...migrations.reviews import upgraded_review
from ...utils import storage
from ...utils.checks import NonNegativeCount, check_choice, check_value
from ...utils.order import ORDERS, OrderName, has_runs, is_interleaved
from ...utils.storage import PathLike
from ..decoder.views import Measures
from ..gaussian_process import Posterior, likeliest
from ..labels import class_names, labels_of
from . import given
from .audit import Audit
from .kernels import DECODER, KERNEL, posteriors_of

_UNSCORED, _OPEN = -1, -2
# After the first ten answers, one in ten may settle sleep onset and one the first REM period.
_ROUND = 10


class Review:
    """Correct a stager's output on one recording from a person's answers on a few windows.

    Each answer also corrects the windows that resemble it. The result depends on the set of
    answers alone, up to rounding, and no network is run. See :doc:`/review`.

    Parameters
    ----------
    X : array-like, Epochs, Raw or dataset, shape (n, n_chans, n_times)
        The windows that the person looks at, in time order and in any unit.
    probabilities : array-like or DataFrame, shape (n, n_classes)
        The stager's output. A DataFrame's columns name the classes.
    sfreq : float, default=100
        The sampling rate in Hz, unless ``X`` states its own.
    classes : array-like, shape (n_classes,), optional
        The label of each column. By default the labels are the columns' numbers.
    random_state : int or RandomState, optional
        Seeds the audits.
    order : {"interleaved", "runs"}, optional
        Whether the classes are interleaved, as trials are, or come in runs, so that an answer
        says something of its neighbours. By default it is inferred.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        The label of each column of :meth:`predict_proba`.

    Examples
    --------
    >>> review = Review(X, probabilities)  # doctest: +SKIP
    >>> positions = review.ask(10)  # doctest: +SKIP
    >>> stages = review.tell(positions, labels).predict()  # doctest: +SKIP
    """

    _n_audits: int
    _last_audit: Audit | None

    def __init__(
        self,
        X: Any,
        probabilities: Any,
        sfreq: float = 100,
        classes: Any = None,
        random_state: int | np.random.RandomState | None = None,
        order: OrderName | None = None,
    ) -> None:
        from sklearn.utils import check_random_state  # slow to import, and the page needs none

        check_choice("order", order, ORDERS)
        if not (isinstance(sfreq, int | float | np.number) and 0 < sfreq < np.inf):
            raise ValueError(f"sfreq must be a sampling rate in Hz, got {sfreq!r:.60}.")
        probabilities, classes = given.checked_probabilities(probabilities, classes)
        windows = given.one_recording(X, len(probabilities))
        measures, is_usable = given.measured(windows, sfreq)
        is_seeded = random_state is not None
        seed = (
            check_random_state(random_state).randint(2**31) if is_seeded else secrets.randbits(31)
        )
        self._begin(measures, probabilities, is_usable, windows.links(), classes, seed, order)

    @classmethod
    def from_parts(cls, *parts: Any, **more: Any) -> Self:
        """Begin from measures, probabilities, usable windows, links, classes and a seed.

        ``order`` and the name of a ``kernel`` may follow.

        :meta private:
        """
        review = cls.__new__(cls)
        review._begin(*parts, **more)
        return review

    def ask(self, n: int = 10) -> np.ndarray:
        """Choose the windows that are most worth a look. It changes nothing.

        Parameters
        ----------
        n : int, default=10
            How many. Fewer come back if fewer usable windows have no answer.

        Returns
        -------
        ndarray of int, shape (n,)
            Their positions, from 0.
        """
        check_value("n", n, NonNegativeCount)
        is_open, count = self._is_open() & self._is_in_bed, int((self._answers != _OPEN).sum())
        if not (n and is_open.any()):
            return np.zeros(0, int)
        posterior, counts = self._solved(), self._is_usable & self._is_in_bed
        classes = np.where(counts, self.columns(), _UNSCORED)
        moves = sorted(posterior.decides_first(g, classes, is_open & counts) for g in self._groups)
        deciding = [row for move, row in moves if move > 1 and count >= _ROUND]
        wishes = [
            deciding.pop() if deciding and turn % _ROUND < len(self._groups) else None
            for turn in range(count, count + min(n, is_open.sum()))
        ]
        return posterior.most_telling(wishes, is_open)

    def tell(self, positions: Any, labels: Any) -> Self:
        """Take answers, for any windows. A second answer replaces the first.

        Parameters
        ----------
        positions : array-like of int, shape (k,)
            The windows, from 0.
        labels : array-like, shape (k,)
            Their classes. -1 or ``"unscored"`` marks a window, and teaches nothing.

        Returns
        -------
        self : Review
            The review.
        """
        rows = given.checked_positions(positions, len(self._answers))
        self._answers[rows] = given.checked_labels(labels, self.classes_, len(rows))
        return self

    def forget(self, positions: Any) -> Self:
        """Take answers back, as if they had never been given.

        Parameters
        ----------
        positions : array-like of int, shape (k,)
            The windows, from 0.

        Returns
        -------
        self : Review
            The review.
        """
        self._answers[given.checked_positions(positions, len(self._answers))] = _OPEN
        return self

    def predict(self) -> np.ndarray:
        """Give every window's label.

        Returns
        -------
        ndarray, shape (n,)
            A window that was answered as unscored has -1 (or -2, if that is a class) or, among
            names, ``"unscored"``.
        """
        return labels_of(self.columns(), self.classes_)

    def predict_proba(self) -> np.ndarray:
        """Give every window's probabilities. Those of an answered window are 0 and 1.

        Returns
        -------
        ndarray, shape (n, n_classes)
            With no answers, the stager's own.
        """
        probabilities, is_answered = self._probabilities.copy(), self._answers >= 0
        if (is_open := self._is_open()).any():
            probabilities[is_open] = self._solved().probabilities[is_open]
        probabilities[is_answered] = np.eye(len(self.classes_))[self._answers[is_answered]]
        return probabilities

    def audit(self, n: int = 40) -> np.ndarray:
        """Draw windows at random, for :meth:`agreement`. It replaces any earlier audit.

        Parameters
        ----------
        n : int, default=40
            How many, from the usable windows that have no answer.

        Returns
        -------
        ndarray of int, shape (n,)
            Their positions. Answer them in this order, without seeing the predictions.
        """
        check_value("n", n, NonNegativeCount)
        is_open, self._n_audits = self._is_open() & self._is_in_bed, self._n_audits + 1
        pool, stages = np.flatnonzero(is_open), self.columns()
        drawn = np.random.default_rng([self._seed, self._n_audits]).permutation(pool)[:n]
        n_answered = int(((self._answers >= 0) & self._is_in_bed).sum())
        self._last_audit = Audit(drawn, stages[drawn], len(pool), n_answered, stages, is_open)
        return drawn.copy()

    def agreement(self) -> dict[str, float]:
        """Estimate how many of all labels were right when the last audit was drawn.

        Returns
        -------
        dict
            ``accuracy``, with ``low`` and ``high`` of its 95% interval. It rests on ``n`` answers
            among the ``n_drawn`` windows, of which ``n_right`` agreed. Windows that had an answer
            before the draw count as right, and bad ones are left out.
        """
        if self._last_audit is None:
            raise ValueError(
                "agreement needs a random draw, since ask picks the hard windows. Call audit, and "
                "tell the labels of the windows that it gives."
            )
        return self._last_audit.agreement(self._answers)

    def save(self, path: PathLike) -> None:
        """Write the review atomically. It has no EEG but, of trials, 16 means a channel.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        audit = self._last_audit and vars(self._last_audit)
        state = {"answers": self._answers, "audit": audit, "n_audits": self._n_audits}
        storage.write(path, "review", {"parts": self._parts, **self._more, **state})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a review that :meth:`save` wrote.

        Parameters
        ----------
        path : path-like
            The file.

        Returns
        -------
        Review
            The review, with its answers and its audit.
        """
        saved = upgraded_review(storage.read(path, "review"))
        measures, *parts = saved["parts"]
        review = cls.from_parts(Measures(*measures), *parts, saved["order"], saved["kernel"])
        review._answers, review._n_audits = saved["answers"], saved["n_audits"]
        review._last_audit = saved["audit"] and Audit(**saved["audit"])
        return review

    def columns(self) -> np.ndarray:
        """Give the column of each window's label, or -1 where it was answered as unscored.

        :meta private:
        """
        return np.where(self._answers == _UNSCORED, _UNSCORED, self.predict_proba().argmax(1))

    def answer_with(self, columns: np.ndarray) -> None:
        """Make these all the answers: for each window a column, -1 for unscored or -2 for none.

        :meta private:
        """
        self._answers = columns.copy()

    def columns_without(self, positions: np.ndarray) -> np.ndarray:
        """Give the same as if some answers had not been given.

        :meta private:
        """
        answers = self._answers.copy()
        answers[positions] = _OPEN
        columns = self._probabilities.argmax(1)
        if (is_open := self._is_usable & (answers == _OPEN)).any():
            columns[is_open] = self._solved().without(positions)[is_open].argmax(1)
        return np.where(answers == _OPEN, columns, answers)

    def counts(self) -> tuple[np.ndarray, np.ndarray | None, int]:
        """Count the windows of each class: as they are, and corrected by the audit; and all.

        :meta private:
        """
        n_classes, corrected = len(self.classes_), None
        columns = self.columns()[self._is_in_bed]
        if self._last_audit is not None:
            corrected = self._last_audit.corrected_counts(self._answers, self._is_in_bed, n_classes)
        return np.bincount(columns[columns >= 0], minlength=n_classes), corrected, len(columns)

    def keep_to(self, is_in_bed: np.ndarray) -> None:
        """Ask and draw among these windows alone.

        :meta private:
        """
        self._is_in_bed = is_in_bed

    def _begin(
        self,
        measures: Measures,
        probabilities: np.ndarray,
        is_usable: np.ndarray,
        links: np.ndarray,
        classes: Any,
        seed: int,
        order: OrderName | None = None,
        kernel: str | None = None,
    ) -> None:
        self.classes_, self._is_usable, self._seed = np.array(classes), is_usable, seed
        predicted, bands, stretches = (
            probabilities.argmax(1),
            measures.bands,
            (links == GAP).cumsum(),
        )
        if kernel is None:
            firsts = is_usable & (links != CROP)
            of_trials = is_interleaved(order, predicted[firsts], bands[firsts], measures.n_chans)
            kernel = DECODER if of_trials else KERNEL
        if kernel != DECODER:
            measures = measures._replace(waveforms=None)
        follows = np.diff(stretches[is_usable], prepend=-1) == 0
        in_runs = kernel != DECODER and has_runs(
            order, predicted[is_usable], follows, bands[is_usable]
        )
        self._parts = measures, probabilities, is_usable, links, self.classes_.tolist(), seed
        self._more, self._probabilities = {"order": order, "kernel": kernel}, probabilities
        runs, trials = stretches if in_runs else None, (links != CROP).cumsum()
        self._posteriors = posteriors_of(kernel, probabilities, measures, is_usable, runs, trials)
        # The classes whose first window a sleep statistic hangs on: any sleep, and REM.
        stages = [group or frozenset() for group in meanings(class_names(self.classes_))]
        groups = np.array([[bool(own - {"W"}), own == {"REM"}] for own in stages]).T
        self._groups = [g for g in groups if in_runs and all(stages) and 0 < g.sum() < len(g)]
        self._answers, self._n_audits = np.full(len(links), _OPEN), 0
        self._is_in_bed, self._last_audit = np.ones(len(links), bool), None

    def _is_open(self) -> np.ndarray:
        return self._is_usable & (self._answers == _OPEN)

    def _solved(self) -> Posterior:
        rows = np.flatnonzero(self._is_usable & (self._answers >= 0))
        return likeliest(self._posteriors, rows, self._answers[rows])
