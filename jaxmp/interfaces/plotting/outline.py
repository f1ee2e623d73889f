"""The shadow of a polyhedron on a plane, found by LPs."""

import collections

import numpy as np

from jaxmp.lp.region import Region

_MOST_LPS = 200  # one for each corner; with this many, a polygon looks smooth
_RESOLUTION = 5e-4  # of the window: under a pixel


def outline(region: Region, M: np.ndarray, offset: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The corners, anticlockwise, of the Mx + offset in the window (2, 2). M is (2, n).

    An LP pushes each edge outward. The edge is final if it does not move, and else becomes two.
    """
    origin, size = window[0], window[1] - window[0]
    M, offset = M / size[:, None], (offset - origin) / size
    inside = region.with_rows(M, -offset, 1 - offset)
    corners = {}  # by the angle of the direction in which each is extreme

    def push(angle: float) -> float:
        x = inside.minimize(-np.array([np.cos(angle), np.sin(angle)]) @ M, prove=False).x
        corners[angle] = M @ (inside.point() if x is None else x) + offset
        return angle

    angles = [push(quarter * np.pi / 2) for quarter in range(4)]
    corners[2 * np.pi] = corners[0]
    edges = collections.deque(zip(angles, [*angles[1:], 2 * np.pi], strict=True))
    while edges and len(corners) < _MOST_LPS:
        start, end = edges.popleft()
        across, up = corners[end] - corners[start]
        normal = np.arctan2(-across, up) % (2 * np.pi)
        if np.hypot(across, up) > _RESOLUTION and start < normal < end:
            gain = (corners[push(normal)] - corners[start]) @ (np.cos(normal), np.sin(normal))
            if gain > _RESOLUTION:
                edges += [(start, normal), (normal, end)]
            else:
                del corners[normal]
    return origin + size * np.array([corners[angle] for angle in sorted(corners)])
