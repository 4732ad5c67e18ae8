"""The object stores: a module for each, with the requests that fsspec has no common form for."""

import logging

from xdineof.storage.clouds.azure import Azure
from xdineof.storage.clouds.common import Cloud
from xdineof.storage.clouds.gcs import GoogleCloud
from xdineof.storage.clouds.s3 import S3

__all__ = ["CLOUDS", "Cloud"]

CLOUDS: dict[str, Cloud] = {"s3": S3(), "gcs": GoogleCloud(), "abfs": Azure(), "oss": Cloud()}
"""By protocol. These have no folders, and an object appears whole or not at all."""

# These libraries log a traceback for errors that they also raise. Without any handler, Python
# would print it beside our own message.
for _library in ("gcsfs", "aiobotocore", "botocore", "azure"):
    logging.getLogger(_library).addHandler(logging.NullHandler())
