"""Fill a record with the defaults, and draw one image of it as the manual's gallery does.

python benchmarks/gallery.py FILE#VAR OUT.png [DATE]
"""

import sys

from PIL import Image

import records
import xdineof

if __name__ == "__main__":
    reference, picture, *date = sys.argv[1:]
    (record,) = records.records([reference])
    result = xdineof.fill(record.data, log=record.log)
    xdineof.plot(result, time=next(iter(date), None)).savefig(picture, dpi=100, bbox_inches="tight")
    Image.open(picture).convert("RGB").quantize(dither=Image.Dither.NONE).save(
        picture, optimize=True
    )
