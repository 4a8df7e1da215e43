"""Made-up streets with shadows, cyclists and a roof that slides by, and what is tracked in them."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter, shift
from tracking.sequences import opened, tracked

from mppflow.execution.executor import ThreadExecutor
from mppflow.simulation.write import paint, photograph_frame
from mppflow.tracking.false_tracks import Track, are_fleeting, are_raised
from mppflow.tracking.parallax import find_ground
from mppflow.tracking.registration import STILL, moved

SLIDE, DRIFT = 0.8, 0.3  # pixels a frame, to the right: of the roof over the ground, and of that


def texture(rng, shape, contrast):
    return 120 + contrast * gaussian_filter(rng.normal(size=shape), 1.5)


def film(things, count=12, shape=(64, 128), roof_from=None):
    """`things` are x, y, width, length, the step along x, and the contrast."""
    rng, things = np.random.default_rng(0), np.array(things, float)
    ground, roof, frames = texture(rng, shape, 50), texture(rng, shape, 110), []
    for x in range(20, shape[1], 30):  # dormers
        paint(roof, np.array([[x, shape[0] - 14, 4, 7, 0]]), np.array([110]))
    for frame in range(count):
        image = ground.copy()
        objects = np.column_stack([things[:, :4], np.zeros(len(things))])
        objects[:, 0] += frame * things[:, 4]
        paint(image, objects, things[:, 5])
        if roof_from:
            image[roof_from:] = shift(roof, (0, frame * SLIDE), mode="grid-wrap")[roof_from:]
        frames.append(photograph_frame(image, 2, rng, (frame * DRIFT * bool(roof_from), 0)))
    return xr.DataArray(frames, dims=("time", "y", "x"))


def test_a_car_and_its_shadow_are_one_track_and_two_cars_are_two():
    car, shadow = (20, 14, 4, 8, 4, 60), (21, 18, 3, 8, 4, -40)
    slow, overtaking = (24, 44, 4, 8, 4, 60), (19, 48.5, 4, 8, 4.8, -50)
    rows = tracked(film([car, shadow, slow, overtaking])).groupby("track")["row"].median()
    np.testing.assert_allclose(sorted(rows), (15.8, 44, 48.5), atol=1.2)


def test_what_is_under_the_least_size_is_left_out_on_a_coarse_grid():
    car, cyclist = (20, 30, 8, 18, 12, 50), (20, 80, 3, 6, 12, 130)
    frames, given = film([car, cyclist], 10, (112, 160)), {"gsd": 0.25, "register": False}
    large = tracked(frames, width="1.5-3", length="3-12", **given)
    assert large["row"].round(-1).tolist() == [30] * 10
    small = tracked(frames, width="0.5-3", length="1-12", **given)
    assert set(small["row"].round(-1)) == {30, 80}


def test_a_cyclist_is_no_car_for_the_markings_that_flicker_beside_it():
    frames = film([(20, 30, 8, 18, 12, 50), (20, 80, 3, 6, 12, 130)], 10, (112, 160))
    wobble = 25 * np.sin(2.4 * np.arange(10))[:, None, None]
    frames[:, [73, 76, 84, 87]] = (frames[:, [73, 76, 84, 87]] + wobble).clip(0, 255)
    found = tracked(frames, width="1.5-3", length="3-12", gsd=0.25, register=False)
    assert set(found["row"].round(-1)) == {30}


def test_a_van_of_light_and_dark_parts_is_one_track_through_its_middle():
    bonnet, rear = (30, 40, 8, 11, 12, 70), (20, 40, 8, 11, 12, -45)
    frames = film([bonnet, rear], 10, (80, 160))
    found = tracked(frames, width="1.5-3", length="3-12", gsd=0.25, register=False)
    assert found["track"].nunique() == 1
    np.testing.assert_allclose(found["col"], 25 + 12 * np.arange(10), atol=2)


def test_what_stands_unchanged_and_is_seldom_found_is_no_car(tmp_path):
    """One thing lies there throughout, and a car leaves after four frames."""
    marking, car = (30, 20, 3, 9, 0, 70), (90, 40, 4, 9, 0, 70)
    frames = film([marking])
    frames[:4] = film([marking, car])[:4]
    (tracking := opened(frames, tmp_path, register=False)).register(ThreadExecutor())

    def track(thing, count):
        return Track(np.arange(count), np.tile((*thing[:4], 0.0), (count, 1)), 1)

    def fleeting(*tracks):
        return are_fleeting(tracks, tracking.frame_at, range(12)).tolist()

    assert fleeting(track(marking, 4), track(car, 4)) == [True, False]
    assert fleeting(track(marking, 8)) == [False]
    successor = track(marking, 7)._replace(frame=np.arange(5, 12))  # a like car takes the bay
    assert fleeting(track(marking, 4), successor) == [False, False]


def test_traffic_against_the_parallax_does_not_hide_it():
    rng = np.random.default_rng(0)
    ground, roof, queue = (texture(rng, (120, 128), 110) for _ in range(3))
    images = [ground.copy() for _ in range(9)]
    for n, image in enumerate(images):
        image[:16] = shift(queue, (0, -n * 0.6), mode="grid-wrap")[:16]
        image[90:] = shift(roof, (0, n * SLIDE), mode="grid-wrap")[90:]
    assert find_ground(images, [STILL] * 9).parallax == pytest.approx(SLIDE, abs=0.1)


@pytest.fixture(scope="module")
def street():
    """The roof is the sharper, and nearly half of the view. One car creeps at the roof's pace."""
    return film([(20, 12, 4, 8, 5, 70), (50, 30, 4, 8, SLIDE, 70)], 16, (96, 128), roof_from=54)


def test_frames_are_registered_on_the_ground_and_not_on_the_roof(street, tmp_path):
    (tracking := opened(street, tmp_path)).register(ThreadExecutor())
    found, places = tracking.registration, np.array([[20.0, 10], [110, 45], [64, 90]])
    drift = moved(found.motions[15], places - found.origin) - places
    np.testing.assert_allclose(drift, [(15 * DRIFT, 0)] * 3, atol=0.5)
    np.testing.assert_allclose(found.parallax, SLIDE, atol=0.1)

    def track(x, y, step):
        frame = np.arange(16)
        return Track(frame, np.array([(x + step * n, y, 4, 8, 0) for n in frame]) - origin, 1)

    origin = (*found.origin, 0, 0, 0)
    tracks = [track(50, 82, SLIDE), track(50, 30, SLIDE), track(90, 40, 0)]
    raised = are_raised(tracks, tracking.frame_at, found.parallax, found.noise.levels)
    assert raised.tolist() == [True, False, False]


def test_a_roof_is_no_traffic_and_a_car_at_its_pace_is(street, caplog):
    assert set(tracked(street)["row"].round(-1)) == {10, 30}
    assert caplog.text.count("tracking.raised=0") == 1
    assert tracked(street, set="tracking.raised=0")["row"].max() > 54


def test_traffic_under_a_still_camera_is_no_parallax(tmp_path):
    frames = film([(10 + 14 * n, 20 + 9 * (n % 3), 4, 8, 0.8, 70) for n in range(7)])
    (tracking := opened(frames, tmp_path)).register(ThreadExecutor())
    np.testing.assert_allclose(tracking.registration.motions[-1], np.eye(3), atol=0.1)
    assert tracked(frames)["track"].nunique() == 7
