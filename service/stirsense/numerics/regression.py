"""Each sensor as the straight line that fits a cloud of points best."""

from stirsense.native.compiler import kernel
from stirsense.native.struct import view_from
from stirsense.numerics.belief import is_expression_read
from stirsense.numerics.cloud import Cloud
from stirsense.numerics.linalg import add_scaled, dot, solve_root, solve_root_transposed


@kernel
def regress_sensors(cloud: Cloud) -> None:
    """Gives the belief its lines, from the cloud's moments and the `root` of the states' covariance.

    What the lines leave unexplained goes into `residuals`, and counts as error of the sensors.
    """
    belief = cloud.belief
    system, n = belief.system, belief.size
    for sensor in range(system.sensors):
        if not is_expression_read(belief, sensor):
            continue
        row, slopes = n + sensor, view_from(belief.slopes, sensor, 0)
        for i in range(n):
            slopes[i] = cloud.moments[row, i]
        solve_root(cloud.root, slopes, n)
        solve_root_transposed(cloud.root, slopes, n)
        intercept = cloud.centre[row] + cloud.offset[row]
        for i in range(n):
            intercept -= slopes[i] * (cloud.centre[i] + cloud.offset[i])
        belief.intercepts[sensor] = intercept
        for other in range(sensor + 1):
            explained = dot(slopes, view_from(cloud.moments, n + other, 0), n)
            cloud.residuals[sensor, other] = cloud.moments[row, n + other] - explained
        unexplained = max(cloud.residuals[sensor, sensor], 0.0)
        belief.error_variances[sensor] = belief.sensor_variances[sensor] + unexplained


@kernel
def decorrelate_sensors(cloud: Cloud, share: float) -> bool:
    """Makes the lines' errors independent, with this share of the residuals counted among them.

    Sensors that bend alike miss their lines alike. So each line takes in what the errors of the earlier
    readings say of its own: the errors' covariance is factored as L D Lᵀ, and L replaces `residuals`.
    False if that covariance is indefinite, as negative weights can make it.
    """
    belief, factor = cloud.belief, cloud.residuals
    system, n, variances = belief.system, belief.size, belief.error_variances
    valid = True
    for sensor in range(system.sensors):
        if not is_expression_read(belief, sensor):
            continue
        slopes, unexplained = view_from(belief.slopes, sensor, 0), share * factor[sensor, sensor]
        for earlier in range(sensor):
            if not is_expression_read(belief, earlier):
                factor[sensor, earlier] = 0.0
                continue
            covariance = share * factor[sensor, earlier]
            for k in range(earlier):
                covariance -= factor[sensor, k] * factor[earlier, k] * variances[k]
            weight = factor[sensor, earlier] = covariance / variances[earlier]
            unexplained -= weight * covariance
            add_scaled(-weight, view_from(belief.slopes, earlier, 0), slopes, 1, n)
            belief.intercepts[sensor] += weight * (
                belief.sample.readings[earlier] - belief.intercepts[earlier]
            )
        if unexplained < -belief.sensor_variances[sensor]:
            valid = False
        variances[sensor] = belief.sensor_variances[sensor] + max(unexplained, 0.0)
    return valid
