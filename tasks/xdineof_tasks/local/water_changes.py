"""What the pixels of one separate water, such as a lake, show of its own changes with time."""

from dataclasses import dataclass

import numpy as np

from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.temporal import kriging


@dataclass(frozen=True)
class WaterChanges:
    days: np.ndarray
    seen: np.ndarray
    scales: np.ndarray
    variances: np.ndarray
    """As `kriging.fit` gives them."""

    @classmethod
    def of(cls, values: np.ndarray, days: np.ndarray, noise: float) -> "WaterChanges | None":
        """Fit the changes of (image, pixel) `values`, unless no pixel is seen in two successive
        images."""
        seen = (values == values).any(axis=1)
        if not kriging.has_pairs(values[seen]):
            return None
        scales = kriging.time_scales(float(np.median(np.diff(days[seen]))), days[-1] - days[0])
        variances = kriging.fit(*kriging.measure(values[seen], days[seen]), scales, noise)
        return cls(days, seen, scales, variances)

    def added_to(self, covariance: Covariance) -> Covariance:
        """Return the covariance with further terms for the changes that the whole water shares."""
        from scipy.linalg import block_diag

        terms = [(scale, power, np.inf) for power in (1.0, 2.0) for scale in self.scales]
        return Covariance(
            np.vstack([covariance.lengths, [np.inf, np.inf]]),
            np.vstack([covariance.time_terms, terms]),
            block_diag(covariance.variances, self.variances[0]),
            covariance.noise,
        )

    def errors(self) -> np.ndarray:
        """The error variance of each image that does not see the water, and zero for the others."""
        variances = np.zeros(len(self.days), np.float32)
        if not self.seen.all():
            weights = kriging.weights(self.days, self.seen, self.scales, self.variances, True)
            variances[~self.seen] = np.tensordot(weights.errors, self.variances, 2)
        return variances
