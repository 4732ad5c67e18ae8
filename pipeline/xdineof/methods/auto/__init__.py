"""`auto`: a blend of backgrounds, weighed on validation, plus local OI of what it leaves.

1. Means and local OI give a first fill, of what covariates and other variables do not explain.
2. Its EOFs, with a Kalman smoother, give further backgrounds: few modes, some, and all. While the
   best of them beats the last fill by far, it becomes the next fill.
3. Validation weighs the backgrounds, region by region.
4. The local OI of the blend's residuals has a covariance for each region and season, tuned
   for prediction.
5. Where validation favours it, a second analysis from local patterns gets a share.

No step sees the values at the validation points. They come in only when the model is applied.
"""

from xdineof.methods.auto.model import AutoModel
from xdineof.methods.auto.selection import fit

__all__ = ["AutoModel", "fit"]
