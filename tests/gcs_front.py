"""What gcp-storage-emulator lacks, put into the requests of its JSON interface."""

import json
import re
from email.utils import formatdate
from urllib.parse import quote, urlencode
from xml.sax.saxutils import escape

from fronts import Front, Request, Response

_JSON_PATHS = ("/storage/", "/upload/", "/download/", "/batch/")


class GcsFront(Front):
    def forward(self, request):
        if request.query.get("uploadType") == "multipart":
            # The emulator reads such an upload as an e-mail, and alters the line ends in it.
            _, about, rest = request.body.split(b"\n\n", 2)
            name = json.loads(about.partition(b"\n")[0])["name"]
            if data := rest[: rest.rindex(b"\n--")]:
                return self._upload(request.path.split("/")[-2], name, data)
        if request.path.startswith(_JSON_PATHS):
            return super().forward(request)
        return self._answer_in_xml(request)

    def _upload(self, bucket, name, data):
        query = urlencode({"uploadType": "media", "name": name})
        target = f"/upload/storage/v1/b/{bucket}/o?{query}"
        return super().forward(
            Request.of("POST", target, data, Content_Type="application/octet-stream")
        )

    def _answer_in_xml(self, request):
        """Icechunk uses Google's XML interface, which the emulator does not have."""
        bucket, _, name = request.path[1:].partition("/")
        if not name:
            return self._list(bucket, request.query)
        target = f"/storage/v1/b/{bucket}/o/{quote(name, safe='')}"
        if request.method == "DELETE":
            return super().forward(Request.of("DELETE", target))
        if request.method == "PUT":
            about = self._upload(bucket, name, request.body)
        else:
            about = super().forward(Request.of("GET", target))
        if about.status != 200:
            return Response(about.status, {})
        facts = json.loads(about.body)
        headers = {
            "etag": f'"{facts["md5Hash"]}"',
            "x-goog-generation": facts["generation"],
            "last-modified": formatdate(usegmt=True),
        }
        if request.method == "PUT":
            return Response(200, headers)
        data = super().forward(Request.of("GET", f"/download{target}?alt=media")).body
        if not (asked := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))):
            return Response(200, headers, data)
        start, stop = int(asked[1]), min(int(asked[2] or len(data)) + 1, len(data))
        headers["content-range"] = f"bytes {start}-{stop - 1}/{len(data)}"
        return Response(206, headers, data[start:stop])

    def _list(self, bucket, query):
        asked = urlencode({key: query[key] for key in ("prefix", "delimiter") if key in query})
        answer = super().forward(Request.of("GET", f"/storage/v1/b/{bucket}/o?{asked}"))
        listed = json.loads(answer.body)
        entries = [
            f"<Contents><Key>{escape(item['name'])}</Key><Size>{item['size']}</Size>"
            f"<LastModified>{item['updated']}</LastModified></Contents>"
            for item in listed["items"]
        ]
        entries += [
            f"<CommonPrefixes><Prefix>{escape(prefix)}</Prefix></CommonPrefixes>"
            for prefix in listed["prefixes"]
        ]
        body = f"<ListBucketResult>{''.join(entries)}</ListBucketResult>"
        return Response(200, {}, body.encode())
