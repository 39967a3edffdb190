"""Continuation points for Browse (OPC UA Part 4, "BrowseNext"), which asyncua's server lacks."""

import secrets

from asyncua import ua

from stirsense.opcua.status import status_with

MAX_POINTS = 100


class BrowsePages:
    """One session's. A new request takes the places of the oldest points."""

    def __init__(self) -> None:
        self._rests: dict[bytes, tuple[list[ua.ReferenceDescription], int]] = {}

    def first(self, results: list[ua.BrowseResult], size: int) -> list[ua.BrowseResult]:
        """A `size` of 0 is no limit."""
        long = [k for k, each in enumerate(results) if 0 < size < len(each.References)]
        for k in long[:MAX_POINTS]:
            results[k] = self._page(results[k].References, size)
        for k in long[MAX_POINTS:]:
            results[k] = ua.BrowseResult(status_with(ua.StatusCodes.BadNoContinuationPoints))
        return results

    def next(self, asked: ua.BrowseNextParameters) -> list[ua.BrowseResult]:
        results = []
        for point in asked.ContinuationPoints or ():
            if (rest := self._rests.pop(point or b"", None)) is None:
                results.append(ua.BrowseResult(status_with(ua.StatusCodes.BadContinuationPointInvalid)))
            else:
                results.append(ua.BrowseResult() if asked.ReleaseContinuationPoints else self._page(*rest))
        return results

    def _page(self, references: list[ua.ReferenceDescription], size: int) -> ua.BrowseResult:
        page = ua.BrowseResult(References=references[:size])
        if len(references) > size:
            if len(self._rests) >= MAX_POINTS:
                del self._rests[next(iter(self._rests))]
            page.ContinuationPoint = point = ua.ByteString(secrets.token_bytes(16))
            self._rests[point] = references[size:], size
        return page
