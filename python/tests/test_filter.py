import pickle
import random
from datetime import UTC, datetime, timedelta

import millman
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from support import LEVEL, TRACKER

pytestmark = pytest.mark.filterwarnings("ignore::millman.Note")


def test_readings_in_any_order_give_the_runs_bits_across_a_pickle():
    tables = millman.simulate(TRACKER, duration=20).readings
    readings = [(name, row[0], row[1:]) for name, own in tables.items() for row in np.column_stack([*own.values()])]
    random.Random(1).shuffle(readings)
    fusion, result = millman.Filter(TRACKER), millman.run(TRACKER, tables)
    for count, reading in enumerate(readings):
        fusion.update(*reading)
        if count == 100:
            fusion.estimate()
            fusion = pickle.loads(pickle.dumps(fusion))
    last, earlier = fusion.estimate(), fusion.estimate(result.times[50])
    assert (last.mean == result.means[-1]).all() and (earlier.covariance == result.covariances[50]).all()
    assert last.to_dict() == {name: result[name][-1] for name in result.columns}
    assert fusion.cost("hypot(vx, vy)") == (last["speed"], last["speed_var"])
    assert (fusion.predict(2).mean == millman.run(TRACKER, tables, lead=2).means[-1]).all()
    fusion.isolate("fine")
    assert pickle.loads(pickle.dumps(fusion)).estimate().isolated == ["fine"]


def test_own_noises_agree_with_filterpy():
    fusion, theirs, draw = millman.Filter(TRACKER, window=0), KalmanFilter(4, 2), np.random.default_rng(1)
    theirs.F, theirs.Q = np.kron([[1, 1], [0, 1]], np.eye(2)), 0.5 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    theirs.H, theirs.P = np.eye(2, 4), 25 * np.eye(4)
    for time, (noise, matrix) in enumerate(
        [(None, 4), (3.0, 3), (2, 2), ([1, 2], np.diag([1, 2])), ([[2, 1], [1, 3]],) * 2], 1
    ):
        values = draw.normal(size=(2, 1))
        fusion.update("coarse", time, values, noise=noise)
        theirs.predict()
        theirs.update(values, R=matrix if np.isscalar(matrix) else np.array(matrix))
    ours = fusion.estimate(rule="centralized")
    assert ours.mean == pytest.approx(theirs.x.ravel()) and ours.covariance == pytest.approx(theirs.P)


def test_scans_make_the_runs_tracks():
    simulated = millman.simulate("crossing", duration=15)
    fusion = millman.Filter(simulated.scenario)
    for name, table in reversed(simulated.readings.items()):
        rows = np.column_stack([*table.values()])
        for time in np.unique(rows[:, 0]):
            fusion.update(name, time, rows[rows[:, 0] == time, 1:])
    result, tracks = millman.run(simulated.scenario, simulated.readings), fusion.estimates()
    last = result.times == result.times[-1]
    assert len(tracks) > 1 and [own.target for own in tracks] == list(result.targets[last])
    assert ([own.mean for own in tracks] == result.means[last]).all() and tracks[0].existence > 0.5


def test_dates_and_targets():
    fusion, start = millman.Filter(LEVEL | {"targets": {}}), datetime(2024, 6, 1, tzinfo=UTC)
    fusion.update("gauge", np.datetime64("2024-06-01T00:00:00"), 1, target="b")
    fusion.update("gauge", start + timedelta(seconds=2), 2.0, target="a")
    assert [own.target for own in fusion.estimates()] == ["a", "b"]
    assert fusion.predict(timedelta(seconds=1), target="a").time == start + timedelta(seconds=3)
    assert fusion.estimate(target="b")["level_var"] == pytest.approx(100 / 101 + 2)


@pytest.mark.parametrize(
    ("call", "kind", "says"),
    [
        (
            lambda own: own.update("coarse", 1, [1, 2, 3]),
            ValueError,
            r"`values` of sensor `coarse` must have the shape \[2\], not \[3\]",
        ),
        (lambda own: own.update("coarse", 1, "12"), TypeError, "`values` of sensor `coarse` must be numbers"),
        (lambda own: own.update("coarse", "now", [1, 2]), TypeError, "a time must be seconds or a datetime"),
        (lambda own: own.update("coarse", np.nan, [1, 2]), ValueError, "the time NaN"),
        (lambda own: own.update("coarse", 1, [1, np.inf]), millman.Error, "cannot be used"),
        (lambda own: own.update("coarse", 1, [1, 2], noise=-1.0), millman.Error, "cannot be used"),
        (lambda own: own.update("coarse", 1, [1, 2], noise=np.eye(3)), ValueError, r"`noise` .* \[2, 2\]"),
        (lambda own: own.update("corse", 1, [1, 2]), millman.Error, "corse"),
        (lambda own: own.predict(-1), ValueError, "`lead` must be zero or more"),
        (lambda own: own.cost("hypot(x, z)"), millman.Error, "`z`"),
        (lambda own: own.estimate(rule="best"), millman.Error, "best"),
        (lambda own: pickle.dumps(millman.Filter(LEVEL, picklable=False)), ValueError, "picklable"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, kind, says):
    fusion = millman.Filter(TRACKER)
    with pytest.raises(kind, match=says):
        call(fusion)
    assert pickle.loads(pickle.dumps(fusion)).estimate().to_dict() == millman.Filter(TRACKER).estimate().to_dict()
