"""Many weighted points: sigma points, a quadrature grid or particles."""

from stirsense.native.compiler import address_of, call, inlined, kernel
from stirsense.native.lanes import lanes, load, store, total
from stirsense.native.struct import WIDTH, Floats, Struct, view_from, zeros
from stirsense.observers.belief import Belief
from stirsense.observers.linalg import (
    add_gram,
    add_outer,
    clear,
    copy,
    mirror,
    solve_root,
    solve_root_transposed,
)
from stirsense.observers.stepper import MAX_ATTEMPTS, begin, take_step

_ATTEMPTS_PER_GROUP = 1000


class Cloud(Struct):
    """Rows are the states, then the sensors. Moments are summed about `centre`, to keep their digits."""

    belief: Belief
    points: Floats  # (row, point)
    count: int  # points in use
    advance: int  # the address of `advance`
    centre: Floats  # (row)
    offset: Floats  # (row): the mean, less the centre
    moments: Floats  # (row, row)
    deviations: Floats
    weighted: Floats
    root: Floats  # (state, state)


def new_cloud(belief: Belief, count: int) -> Cloud:
    system = belief.system
    rows = system.states + (0 if system.all_direct else system.sensors)
    return Cloud(
        belief=belief,
        count=count,
        advance=address_of(advance),
        centre=zeros(rows),
        offset=zeros(rows),
        moments=zeros(rows, rows),
        root=zeros(system.states, system.states),
        **{name: zeros(rows, count) for name in ("points", "deviations", "weighted")},
    )


def advance(cloud: Cloud) -> None:
    """Carries the points over the span that the belief's flow has just followed."""
    belief = cloud.belief
    system, model, flow = belief.system, belief.model, belief.flow
    n, stepper = system.states, flow.stepper
    # One budget for all, so that a cloud in trouble gives up as quickly as one point would.
    budget = MAX_ATTEMPTS + _ATTEMPTS_PER_GROUP * cloud.count // WIDTH
    for j in range(0, cloud.count, WIDTH):
        points = view_from(cloud.points, 0, j)
        if system.euler:
            copy(points, model.points, n, WIDTH)
            call(system.rates, model)
            for i in range(n):
                store(points, i, 0, load(points, i, 0) + flow.span * load(model.values, i, 0))
            continue
        copy(points, stepper.points, n, WIDTH)
        begin(stepper, flow.span, flow.stiff)
        while stepper.remaining > 0.0:
            if stepper.attempts > budget or take_step(stepper) == 0.0:
                belief.failed = 1
                return
        budget -= stepper.attempts
        copy(stepper.points, points, n, WIDTH)


@kernel
def measure(cloud: Cloud) -> None:
    """Fills the sensors' rows."""
    system, model = cloud.belief.system, cloud.belief.model
    for j in range(0, cloud.count, WIDTH):
        copy(view_from(cloud.points, 0, j), model.points, system.states, WIDTH)
        call(system.sensor_values, model)
        copy(model.values, view_from(cloud.points, system.states, j), system.sensors, WIDTH)


@inlined
def begin_moments(cloud: Cloud, rows: int) -> None:
    clear(cloud.offset, 1, rows)
    clear(cloud.moments, rows, rows)


@kernel
def add_moments(cloud: Cloud, weights: Floats, rows: int) -> None:
    for i in range(rows):
        centre, sums = cloud.centre[i], lanes(0.0)
        for j in range(0, cloud.count, WIDTH):
            deviation = load(cloud.points, i, j) - centre
            weighted = deviation * load(weights, 0, j)
            store(cloud.deviations, i, j, deviation)
            store(cloud.weighted, i, j, weighted)
            sums += weighted
        cloud.offset[i] += total(sums)
    add_gram(cloud.deviations, cloud.weighted, cloud.moments, rows, cloud.count)


@inlined
def finish_moments(cloud: Cloud, rows: int, centre_weight: float) -> None:
    """Makes `moments` the covariance. `centre_weight` is the unscented transform's β."""
    mirror(cloud.moments, rows)
    add_outer(centre_weight - 1.0, cloud.offset, cloud.offset, cloud.moments, rows, rows)


@inlined
def copy_state_moments(cloud: Cloud, mean: Floats, covariance: Floats) -> None:
    n = cloud.belief.size
    for i in range(n):
        mean[i] = cloud.centre[i] + cloud.offset[i]
        for j in range(n):
            covariance[i, j] = cloud.moments[i, j]


@kernel
def regress_sensors(cloud: Cloud, misfit_share: float) -> None:
    """Fits each sensor's line to the moments, given `root` of the states' covariance.

    What a line leaves unexplained counts as error of that sensor.
    """
    belief = cloud.belief
    system, n = belief.system, belief.size
    for sensor in range(system.sensors):
        if system.sensor_state[sensor] >= 0:
            continue
        row, slopes = n + sensor, view_from(belief.slopes, sensor, 0)
        for i in range(n):
            slopes[i] = cloud.moments[row, i]
        solve_root(cloud.root, slopes, n)
        solve_root_transposed(cloud.root, slopes, n)
        intercept, misfit = cloud.centre[row] + cloud.offset[row], cloud.moments[row, row]
        for i in range(n):
            intercept -= slopes[i] * (cloud.centre[i] + cloud.offset[i])
            misfit -= slopes[i] * cloud.moments[row, i]
        belief.intercepts[sensor] = intercept
        belief.error_variances[sensor] = system.sensor_variance[sensor] + misfit_share * max(misfit, 0.0)
