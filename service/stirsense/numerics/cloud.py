"""Many weighted points: sigma points, a quadrature grid or particles."""

from stirsense.model.compiled import Evaluation
from stirsense.native.compiler import address_of, call, inlined, kernel
from stirsense.native.lanes import load, store, total
from stirsense.native.struct import WIDTH, Floats, Struct, padded, view_from, zeros
from stirsense.numerics.belief import Belief
from stirsense.numerics.linalg import add_gram, add_scaled, clear, copy
from stirsense.numerics.stepper import MAX_ATTEMPTS, begin, take_step
from stirsense.numerics.tiles import TILE, Tile, begin_tiles, new_tile, take_one_step, take_steps

_ATTEMPTS_PER_GROUP = 1000
AT_ONCE = 2 * TILE  # points, which then fit the first-level cache


class Cloud(Struct):
    """Rows are the states, then the sensors. Moments are summed about `centre`, to keep their digits."""

    belief: Belief
    points: Floats  # (row, point)
    count: int
    advance: int  # the address of `advance`
    tile: Tile
    centre: Floats  # (row)
    offset: Floats  # (row): the mean, less the centre
    moments: Floats  # (row, row)
    model: Evaluation  # at `points`
    scratch: Floats  # (row, point)
    deviations: Floats  # (row, point): of a few points
    sums: Floats  # (row, row · lane)
    first_sums: Floats  # (row, lane)
    root: Floats  # (state, state)
    residuals: Floats  # (sensor, sensor): the covariance of what straight lines leave of the sensors


def new_cloud(belief: Belief, count: int) -> Cloud:
    system = belief.system
    rows = system.states + (0 if system.all_direct else system.sensors)
    points, scratch = zeros(rows, count), zeros(rows, count)
    constants, clock = belief.model.constants, belief.model.clock
    return Cloud(
        belief=belief,
        points=points,
        count=count,
        advance=address_of(advance),
        tile=belief.flow.shared("tile", lambda: new_tile(belief.flow.stepper)),
        centre=zeros(rows),
        offset=zeros(rows),
        moments=zeros(rows, rows),
        model=Evaluation(count=count, points=points, constants=constants, clock=clock, values=scratch),
        scratch=scratch,
        deviations=system.shared("deviations", lambda: zeros(rows, AT_ONCE)),
        sums=system.shared("sums", lambda: zeros(rows, (padded(rows) + 1) * WIDTH)),
        first_sums=zeros(rows, WIDTH),
        root=zeros(system.states, system.states),
        residuals=zeros(system.sensors, system.sensors),
    )


def advance(cloud: Cloud) -> None:
    """Carries the points over the span that the belief's flow has just followed."""
    belief = cloud.belief
    system, flow = belief.system, belief.flow
    n, stepper = system.states, flow.stepper
    if system.euler:
        call(system.rates, cloud.model)
        add_scaled(flow.span, cloud.scratch, cloud.points, n, cloud.count)
        return
    # One budget for all, so that a cloud in trouble gives up as quickly as one point would.
    budget = MAX_ATTEMPTS + _ATTEMPTS_PER_GROUP * cloud.count // WIDTH
    done = 0
    if not stepper.stiff and not system.regions:
        tile, span, is_short = cloud.tile, flow.span, stepper.attempts == 1
        begin_tiles(tile, belief.mean, flow.mean, span, flow.stiffness)
        while done < cloud.count:
            points, count = view_from(cloud.points, 0, done), min(cloud.count - done, TILE)
            is_short = is_short and take_one_step(tile, points, count, span)
            if not (is_short or take_steps(tile, points, count, span)):
                break
            done += count
    for j in range(done, cloud.count, WIDTH):
        points = view_from(cloud.points, 0, j)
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
    system = cloud.belief.system
    call(system.sensor_values, cloud.model)
    copy(cloud.scratch, view_from(cloud.points, system.states, 0), system.sensors, cloud.count)


@inlined
def begin_moments(cloud: Cloud, rows: int) -> None:
    clear(cloud.first_sums, rows, WIDTH)
    for i in range(rows):
        clear(view_from(cloud.sums, i, 0), 1, (i + 1) * WIDTH)


@kernel
def add_moments(cloud: Cloud, points: Floats, weights: Floats, rows: int, columns: int) -> None:
    for start in range(0, columns, AT_ONCE):
        count, part = min(columns - start, AT_ONCE), view_from(weights, 0, start)
        for i in range(rows):
            centre, sums = cloud.centre[i], load(cloud.first_sums, i, 0)
            for j in range(0, count, WIDTH):
                deviation = load(points, i, start + j) - centre
                store(cloud.deviations, i, j, deviation)
                sums += deviation * load(part, 0, j)
            store(cloud.first_sums, i, 0, sums)
        add_gram(cloud.deviations, part, cloud.sums, rows, count)


@kernel
def finish_moments(cloud: Cloud, rows: int, centre_weight: float) -> None:
    """Gives `offset`, and the covariance in `moments`. `centre_weight` is the unscented transform's β."""
    offset = cloud.offset
    for i in range(rows):
        offset[i] = total(load(cloud.first_sums, i, 0))
        for j in range(i + 1):
            moment = total(load(cloud.sums, i, j * WIDTH)) + (centre_weight - 1.0) * offset[i] * offset[j]
            cloud.moments[i, j] = cloud.moments[j, i] = moment
    for i in range(rows):
        # Points that lie together, but off the centre, leave only rounding, of either sign.
        if abs(cloud.moments[i, i]) < 1e-13 * offset[i] * offset[i]:
            for j in range(rows):
                cloud.moments[i, j] = cloud.moments[j, i] = 0.0


@inlined
def copy_state_moments(cloud: Cloud, mean: Floats, covariance: Floats) -> None:
    n = cloud.belief.size
    for i in range(n):
        mean[i] = cloud.centre[i] + cloud.offset[i]
        for j in range(n):
            covariance[i, j] = cloud.moments[i, j]
