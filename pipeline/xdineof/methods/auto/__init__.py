"""`auto`: a blend of backgrounds, each with local OI of what it leaves, chosen on validation.

1. Means and local OI give a first fill.
2. Its EOFs, with a Kalman smoother, give further backgrounds: few modes, some, and all.
3. Each background gets its own local OI. While the best of them beats the last fill by far, it
   becomes the next fill.
4. Validation weighs the results.

No step sees the values at the validation points. They come in only when the model is applied.
"""

from xdineof.methods.auto.contest import fit
from xdineof.methods.auto.model import AutoModel

__all__ = ["AutoModel", "fit"]
