r"""How a few answers correct a stager: Gaussian-process regression of its errors.

A review and a stream that is told labels use it, unless the classes are interleaved trials.
With K classes, u = 1 / K, the stager's probabilities p(x) and an answer y as a one-hot vector,

.. math:: y - u = \tau \, (p(x) - u) + f(x) + \varepsilon,

where tau is the trust in the stager, each class has its own f ~ GP(0, k), and the noise has the
variance sigma^2. ``python benchmarks/review.py constants`` halves and doubles each constant here.

References
----------
Rasmussen and Williams (2006). Gaussian Processes for Machine Learning. Algorithm 2.1 is the
regression, and section 2.7 the linear term.

Barachant et al. (2012). Multiclass brain-computer interface classification by Riemannian geometry.
IEEE Transactions on Biomedical Engineering 59(4), for the tangent space.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import convolve1d
from scipy.special import ndtr

from ..utils.bands import CLIP, N_BANDS, matrix_function, upper_triangles

# The number of windows over which a state is expected to last: 8 minutes of sleep.
SOON = 16
# A neighbour's part in a window's place falls with this power of their distance in time.
FADING = 1.5
# sigma^2: the part of an answer that no other window shares, slips included. A trial's covariance
# says less of its class than a sleep epoch's spectrum does, so there it is larger.
NOISE, NOISE_OF_TRIALS = 0.1, 0.3
# The trust before any answer: a stager that is sure of itself is still wrong one time in ten.
TRUST = 0.9
# The precision of that belief. It weighs about as much as a few answers on windows that the stager
# is sure of, so that the first, hard ones do not overturn a good stager.
TRUST_PRECISION = 10
# On trials, band amplitudes take the covariances' place if the answers are this many nats likelier
# under them. On real trials they taught half as much, so the odds are against them.
HEAD_START = 3
# The trust stays within these bounds: a stager is never turned around.
_TRUST_BOUNDS = (0, 1.2)
# A flat or saturated electrode moves a covariance's log eigenvalues no further than this.
_LARGEST_LOG = 5


@dataclass(frozen=True)
class Points:
    """Windows as the kernel sees them. A field is None where it plays no part.

    Attributes
    ----------
    probabilities : ndarray, shape (n, n_classes)
        The stager's, p(x).
    places : ndarray, shape (n, n_axes)
        From the band amplitudes; see :class:`BandSpace`.
    tangents : ndarray, shape (n, n_chans * (n_chans + 1) / 2)
        From the covariances between channels; see :class:`TangentSpace`.
    times : ndarray, shape (n, 2)
        Where classes come in runs: the number of each window's unbroken stretch, and its own.
    """

    probabilities: np.ndarray
    places: np.ndarray | None = None
    tangents: np.ndarray | None = None
    times: np.ndarray | None = None

    def __getitem__(self, rows: Any) -> "Points":
        values = (getattr(self, field.name) for field in fields(self))
        return Points(*(None if value is None else value[rows] for value in values))  # type: ignore[arg-type]


def kernel(a: Points, b: Points) -> np.ndarray:
    r"""Give k(a, b), of shape (len(a), len(b)): how far the stager's errors go together.

    It is the mean of those of these terms that the points have:

    ================ ==============================================================================
    alike            :math:`(\sqrt{p_a} \cdot \sqrt{p_b})^2`; alone only where there are no places
    near, alike near with near = :math:`\exp(-\|z_a - z_b\|^2 / 2)` for the places z
    tangent          :math:`t_a \cdot t_b` for the tangent vectors t
    alike soon       with soon = :math:`\exp(-|i_a - i_b| / 16)` for windows i of one stretch
    ================ ==============================================================================
    """
    alike = np.square(np.sqrt(a.probabilities) @ np.sqrt(b.probabilities).T)
    terms = [alike]
    if a.places is not None and b.places is not None:
        near = np.exp(-squared_distances(a.places, b.places) / 2)
        terms = [near, alike * near]
    if a.tangents is not None and b.tangents is not None:
        terms.append(a.tangents @ b.tangents.T)
    if a.times is not None and b.times is not None:
        terms.append(alike * closeness_in_time(a.times, b.times))
    return np.asarray(sum(terms) / len(terms))


def prior_variance(points: Points) -> np.ndarray:
    """Give k(x, x) for each point, of shape (n,). Every term but the tangent one is then 1."""
    ones = np.ones(len(points.probabilities))
    if points.tangents is None:
        return ones
    n_others = 1 + (points.places is not None) + (points.times is not None)
    return (n_others + np.square(points.tangents).sum(1)) / (n_others + 1)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Give those between the rows of two matrices."""
    return (np.square(a).sum(1)[:, None] + np.square(b).sum(1) - 2 * a @ b.T).clip(0)


def closeness_in_time(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Give ``soon`` for two sets of :attr:`Points.times`."""
    is_one_stretch = a[:, :1] == b[:, 0]
    return is_one_stretch * np.exp(-np.abs(a[:, 1:] - b[:, 1]) / SOON)


class BandSpace:
    """Places windows so that those of one state lie close, and two at random about 1 apart."""

    def __init__(self, bands: np.ndarray) -> None:
        self._median = np.median(bands, axis=0)
        self._bounds = CLIP * bands.std(0)
        z = self._clipped(bands)
        self._mean = z.mean(0)
        _, sizes, axes = np.linalg.svd(z - self._mean, full_matrices=False)
        # As many axes as one channel has: the noise in all axes of many would hide a class.
        is_kept = (np.arange(len(sizes)) < N_BANDS) & (sizes > 1e-9)
        half_whitening = axes[is_kept].T / np.sqrt(sizes[is_kept])
        self._axes = half_whitening / typical_distance((z - self._mean) @ half_whitening)

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        """Give the places, (n, n_axes), of log band amplitudes, (n, n_bands)."""
        return (self._clipped(bands) - self._mean) @ self._axes

    def _clipped(self, bands: np.ndarray) -> np.ndarray:
        return (bands - self._median).clip(-self._bounds, self._bounds)


def typical_distance(places: np.ndarray) -> float:
    """Give the root-mean-square distance between two centred places; 1 if they all coincide."""
    return float(np.sqrt(2 * np.square(places).sum(1).mean())) or 1.0


def in_context(places: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Add to each place its neighbours within its stretch, the less the further they are."""
    weights = (1 + np.abs(np.arange(-SOON, SOON + 1))) ** -FADING
    pieces = np.split(places, np.flatnonzero(np.diff(stretches)) + 1)
    places = np.concatenate([convolve1d(piece, weights, axis=0) for piece in pieces])
    return places / typical_distance(places)


@dataclass(frozen=True)
class TangentSpace:
    r"""Maps covariances C to t = (upper(log(M^-1/2 C M^-1/2)) - centre) / scale.

    M is their log-Euclidean mean. The centre and the scale give t a mean of 0, and a mean squared
    length of 1.
    """

    mean_log: np.ndarray
    centre: np.ndarray
    scale: float

    @classmethod
    def of(cls, covariances: np.ndarray) -> Self:
        """Fit it to covariances of shape (n, n_chans, n_chans)."""
        mean_log = matrix_function(covariances, np.log).mean(0)
        vectors = _tangent_vectors(covariances, mean_log)
        centre = vectors.mean(0)
        scale = float(np.sqrt(np.square(vectors - centre).sum(1).mean()))
        return cls(mean_log, centre, scale if scale > 1e-6 else 1.0)

    def __call__(self, covariances: np.ndarray, mean_log: np.ndarray | None = None) -> np.ndarray:
        """Give the tangent vectors: at log M, or at another for all windows or for each."""
        at = self.mean_log if mean_log is None else mean_log
        return (_tangent_vectors(covariances, at) - self.centre) / self.scale


def _tangent_vectors(covariances: np.ndarray, mean_log: np.ndarray) -> np.ndarray:
    whitening = matrix_function(mean_log, lambda logs: np.exp(-logs / 2))
    bounds = np.exp([-_LARGEST_LOG, _LARGEST_LOG])
    logs = matrix_function(whitening @ covariances @ whitening, lambda v: np.log(v.clip(*bounds)))
    return upper_triangles(logs)


def points_of(
    probabilities: np.ndarray,
    bands: np.ndarray,
    covariances: np.ndarray | None,
    is_usable: np.ndarray,
    stretches: np.ndarray | None,
) -> Points:
    """Describe a whole recording. ``stretches`` is None unless its classes come in runs."""

    def of_all(values: np.ndarray) -> np.ndarray:
        filled = np.zeros((len(is_usable), values.shape[1]))
        filled[is_usable] = values
        return filled

    tangents = times = None
    if not is_usable.any():
        return Points(probabilities)
    if covariances is not None:
        tangents = of_all(TangentSpace.of(covariances[is_usable])(covariances[is_usable]))
    own = BandSpace(bands[is_usable])(bands[is_usable])
    places = of_all(own if stretches is None else in_context(own, stretches[is_usable]))
    if stretches is not None:
        times = np.c_[stretches, np.arange(len(stretches))]
    return Points(probabilities, places, tangents, times)


class _Sums(NamedTuple):
    """All that the prediction needs of F, a and b. Each is a sum over their rows."""

    Fa: np.ndarray
    Fb: np.ndarray
    FF: np.ndarray
    ab: float
    bb: float

    @classmethod
    def of(cls, F: np.ndarray, a: np.ndarray, b: np.ndarray) -> "_Sums":
        return cls(F.T @ a, F.T @ b, np.einsum("an,an->n", F, F), (a * b).sum(), (b * b).sum())

    def plus(self, other: "_Sums", sign: int = 1) -> "_Sums":
        pairs: Any = zip(self, other, strict=True)
        return _Sums(*(own + sign * theirs for own, theirs in pairs))


class Posterior:
    r"""What some answers say of all points. Its memory is points times answers.

    With the answered points A, their one-hot answers Y, and L L^T = k(A, A) + sigma^2 I:

    .. math::

        F = L^{-1} k(A, x), \quad a = L^{-1} (Y - u), \quad b = L^{-1} (p(A) - u) \\
        \tau = (a \cdot b + \lambda \tau_0) / (b \cdot b + \lambda) \\
        m(x) = u + \tau \, (p(x) - u) + h(x) \, F^T (a - \tau b) \\
        v(x) = k(x, x) - F^T F

    tau maximises the marginal likelihood under a normal prior of mean tau_0 and precision lambda,
    and h is :meth:`heeded`. A further answer adds one row to F, a and b, and changes no other.
    """

    def __init__(self, points: Points) -> None:
        self.points = points
        n_points, self._n_classes = points.probabilities.shape
        self.noise = NOISE_OF_TRIALS if points.places is None else NOISE
        self.prior_trust = TRUST
        self._prior_variance = self.prior_variance(points)
        # The answered rows and their classes, in the order in which they were added.
        self._rows, self._answers = np.zeros(0, int), np.zeros(0, int)
        # F has room for more rows than there are answers. Of L, F lacks only the diagonal.
        self._F, self._diagonal = np.zeros((0, n_points)), np.zeros(0)
        self._a, self._b = np.zeros((2, 0, self._n_classes))
        self._sums = _Sums.of(self._F, self._a, self._b)

    def kernel(self, a: Points, b: Points) -> np.ndarray:
        """Give k(a, b)."""
        return kernel(a, b)

    def prior_variance(self, points: Points) -> np.ndarray:
        """Give k(x, x)."""
        return prior_variance(points)

    def trust(self, ab: float, bb: float) -> float:
        """Give tau."""
        tau = (ab + TRUST_PRECISION * self.prior_trust) / (bb + TRUST_PRECISION)
        return float(np.clip(tau, *_TRUST_BOUNDS))

    def heeded(self, explained: np.ndarray) -> np.ndarray:
        """Give h, the share of a correction to make, from that of its variance which is explained.

        Made in full, the guesses far from any answer can spoil a good night. Trials have no such
        far corners, and there it cost a point or two.
        """
        return np.ones_like(explained) if self.points.places is None else np.sqrt(explained)

    def condition_on(self, rows: np.ndarray, answers: np.ndarray) -> Self:
        """Make these all the answers, reusing the work for those that were there already."""
        wanted = np.full(len(self._prior_variance), -1)
        wanted[rows] = answers
        n_kept = int(np.append(wanted[self._rows] != self._answers, True).argmax())
        if n_kept < len(self._rows):
            self._rows, self._answers = self._rows[:n_kept], self._answers[:n_kept]
            self._a, self._b = self._a[:n_kept], self._b[:n_kept]
            self._diagonal = self._diagonal[:n_kept]
            self._sums = _Sums.of(self._F[:n_kept], self._a, self._b)
        if len(new := np.setdiff1d(rows, self._rows)):
            self._add(new, wanted[new])
        return self

    @property
    def variance(self) -> np.ndarray:
        """v(x), of shape (n,)."""
        return self._prior_variance - self._sums.FF

    @property
    def scores(self) -> np.ndarray:
        """m(x), of shape (n, n_classes)."""
        return self._mean(self.points, self._prior_variance, self._sums)

    @property
    def probabilities(self) -> np.ndarray:
        """The same on the stager's own scale; with no answers, its own probabilities."""
        return self._on_scale(self.scores) if len(self._rows) else self.points.probabilities

    @property
    def evidence(self) -> float:
        """The answers' log marginal likelihood at the likeliest scale of k, but for a constant."""
        residual = self._a - self.trust(self._sums.ab, self._sums.bb) * self._b
        fit = len(residual) / 2 * np.log(np.square(residual).sum() + 1e-12)
        # The classes sum to one, so one of them is not free.
        return float(-(self._n_classes - 1) * (fit + np.log(self._diagonal).sum()))

    def at(self, points: Points) -> np.ndarray:
        """Give the probabilities of other points."""
        if not len(self._rows):
            return points.probabilities
        unused = {name: None for name, own in vars(self.points).items() if own is None}
        points = replace(points, **unused)  # type: ignore[arg-type]
        F = solve_triangular(self._L(0), self.kernel(self.points[self._rows], points), lower=True)
        sums = _Sums.of(F, self._a, self._b)
        return self._on_scale(self._mean(points, self.prior_variance(points), sums))

    def without(self, rows: np.ndarray) -> np.ndarray:
        """Give the probabilities as if some of the answers had not been given.

        Their part of F, a and b is the projection on the columns of L^-1 that belong to them.
        """
        is_left_out = np.isin(self._rows, rows)
        if is_left_out.all():
            return self.points.probabilities
        if not is_left_out.any():
            return self.probabilities
        first, n_answers = int(is_left_out.argmax()), len(self._rows)
        columns = np.arange(first, n_answers)[:, None] == np.flatnonzero(is_left_out)
        Q = np.linalg.qr(solve_triangular(self._L(first), columns.astype(float), lower=True))[0]
        theirs = _Sums.of(*(Q.T @ M[first:n_answers] for M in (self._F, self._a, self._b)))
        sums = self._sums.plus(theirs, -1)
        return self._on_scale(self._mean(self.points, self._prior_variance, sums))

    def most_telling(self, wishes: list[int | None], is_open: np.ndarray) -> np.ndarray:
        """Choose an open point for each None, so that each adds most to those before it."""
        scores = self.scores.clip(1e-12)
        shares = np.sort(scores, axis=1) / scores.sum(1, keepdims=True)
        doubt = 1 - (shares[:, -1] - shares[:, -2])
        variance, is_open, chosen = self.variance, is_open.copy(), list[int]()
        # The rows that F would get from the points that were chosen, whatever their answers.
        F, planned = self._F[: len(self._rows)], np.zeros((len(wishes), len(doubt)))
        for count, wish in enumerate(wishes):
            # Rounded, so that the order in which the answers came breaks no tie.
            worth = np.where(is_open, (doubt * variance).round(9), -1)
            row = wish if wish is not None and is_open[wish] else int(worth.argmax())
            chosen.append(row)
            if count + 1 < len(wishes):
                prior = self.kernel(self.points[[row]], self.points)[0]
                covariance = prior - F[:, row] @ F - planned[:, row] @ planned
                planned[count] = covariance / np.sqrt(variance[row] + self.noise)
                variance, is_open[row] = variance - np.square(planned[count]), False
        return np.array(chosen, int)

    def decides_first(
        self, group: np.ndarray, classes: np.ndarray, is_open: np.ndarray
    ) -> tuple[float, int]:
        """Find the window whose answer would move the first of a group of classes furthest.

        Give the move that is to be expected, in windows, and the window.
        """
        scores = self.scores
        lead = scores[:, group].max(1) - scores[:, ~group].max(1)
        chance = ndtr(lead / np.sqrt(self.variance + 1e-9))
        is_in = np.r_[group, False][classes]
        first = np.r_[is_in, True].argmax()
        first_answered = np.r_[is_in & ~is_open, True].argmax()
        # An earlier window may turn out to be in the group, or the first may turn out not to be.
        moves = chance * (first - np.arange(len(chance))).clip(0)
        moves[first : first + 1] = (1 - chance[first : first + 1]) * (first_answered - first)
        return float((moves * is_open).max()), int((moves * is_open).argmax())

    def _add(self, rows: np.ndarray, answers: np.ndarray) -> None:
        """Extend L by a block: [[L, 0], [L21, L22]]."""
        n_old, n_all, u = len(self._rows), len(self._rows) + len(rows), 1 / self._n_classes
        F = self._F[:n_old]
        L21 = F[:, rows].T
        covariances = self.kernel(self.points[rows], self.points) - L21 @ F
        L22 = cholesky(covariances[:, rows] + self.noise * np.eye(len(rows)), lower=True)
        Y = np.eye(self._n_classes)[answers]
        F_new = solve_triangular(L22, covariances, lower=True)
        a_new = solve_triangular(L22, Y - u - L21 @ self._a, lower=True)
        b_new = solve_triangular(
            L22, self.points.probabilities[rows] - u - L21 @ self._b, lower=True
        )

        if n_all > len(self._F):
            self._F = np.empty((min(n_all + n_all // 4 + 16, F.shape[1]), F.shape[1]))
            self._F[:n_old] = F
        self._F[n_old:n_all] = F_new
        self._a, self._b = np.r_[self._a, a_new], np.r_[self._b, b_new]
        self._rows, self._answers = np.r_[self._rows, rows], np.r_[self._answers, answers]
        self._diagonal = np.r_[self._diagonal, L22.diagonal()]
        self._sums = self._sums.plus(_Sums.of(F_new, a_new, b_new))

    def _L(self, first: int) -> np.ndarray:
        """Give L from one row and column on. Below its diagonal it equals F at A, transposed."""
        below = np.tril(self._F[first : len(self._rows), self._rows[first:]].T, -1)
        return below + np.diag(self._diagonal[first:])

    def _mean(self, points: Points, variance: np.ndarray, sums: _Sums) -> np.ndarray:
        u, tau = 1 / self._n_classes, self.trust(sums.ab, sums.bb)
        h = self.heeded((sums.FF / variance).clip(0))[:, None]
        return u + tau * (points.probabilities - u) + h * (sums.Fa - tau * sums.Fb)

    def _on_scale(self, scores: np.ndarray) -> np.ndarray:
        """Undo the prior's pull towards even probabilities, and keep every class possible."""
        u = 1 / self._n_classes
        probabilities = (u + (scores - u) / self.prior_trust).clip(1e-3 * u)
        # Rounded, so that the order in which the answers came leaves no trace.
        return (probabilities / probabilities.sum(1, keepdims=True)).round(8)


def candidates(points: Points) -> list[Posterior]:
    """Give the regressions among which the answers choose; see :func:`likeliest`.

    Trials of several channels differ in their covariances, as a rule. Classes that differ only in
    frequency do not, and need the band amplitudes.
    """
    if points.tangents is None or points.places is None or points.times is not None:
        return [Posterior(points)]
    return [Posterior(replace(points, places=None)), Posterior(replace(points, tangents=None))]


def likeliest(posteriors: list[Posterior], rows: np.ndarray, answers: np.ndarray) -> Posterior:
    """Condition each on the answers, and give the first unless they are far likelier by another."""
    first, *others = (posterior.condition_on(rows, answers) for posterior in posteriors)
    return next((other for other in others if other.evidence > first.evidence + HEAD_START), first)
