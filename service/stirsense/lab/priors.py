"""What is believed before any result. The same figures serve every plant.

A gap is the usual time between results. Memories count in results.
"""

RECORD = 384  # results that are kept

# Each tag is used as it is, and through first-order lags with these time constants, in gaps.
LAGS = (1 / 16, 1 / 4, 1.0)
SHORTEST_LAG = 0.7  # samples. Where results come at nearly every sample, the lags are stretched to this
FEATURES = 48  # the most that a regression takes
FARTHEST = 4.0  # standard deviations of its past values, at which a feature is cut off

# A regression's bias wanders. There is one regression for each combination of these.
BIAS_MEMORIES = (1.0, 10.0)  # gaps
NOISES = (0.03, 0.3, 3.0)  # the variance that does not last from one result to the next, over the bias's
TAG_VARIANCES = (0.0, 0.3, 3.0, 30.0)  # that all tags together may explain, over the bias's
SLOPE = (0.5, 0.5)  # of the lab on the equations, where it is learnt: a first guess and its sd
JUMPS = 4  # the most, of the lab's results, that start a level of their own
FIT_MEMORY = 500.0
REFIT = 0.02  # the share of the record that may be newer than the coefficients

# A predictor's weight is its sum of squared errors, to the power of minus this share of their count.
SHARPNESS = 1 / 8
WEIGHT_MEMORY = 100.0
EQUATIONS_WEIGHT = 0.25  # at first
# Equations that miss only by the lab's noise leave nothing to learn. That gives squared errors of 0.9
# variances, with each cut off at 4. Up to the first figure the equations have a head start of these
# log-odds, and from the second only as far as they have earned trust, as in `SKILL`.
MISFIT, HEAD_START = (1.3, 1.9), 6.0
RECENT = 20.0
ENOUGH = 8  # results. With fewer, a unit without equations holds the last one

IDLE_LIMIT = 2.0  # standard deviations above its forecast, from which a limit teaches nothing
DOUBTFUL = 3.0  # standard deviations from its forecast, beyond which a result may be a slip
SURPRISING = 5.0

# Any value may lie one width of the lab's range outside that range. Equations may go as many times
# further as their squared errors are below this share of those of the last result.
SKILL = 0.25
FEW = 10.0  # results, at which their range is taken to be half of the plant's
TRIED = 0.1  # of the range of their predictions. So far beyond it, the record has half of its weight
PROBATION = 3  # results, for which equations are not trusted after a surprising one

BAND_MEMORY = 30.0
# The errors follow a t distribution with one of these degrees of freedom. The lighter tails have a head
# start, and no one result gives either more than that many log-odds.
TAILS, LIGHT_TAILS = (12.0, 3.0), 1.5
UNREST = 0.5  # of the last squared error beyond its variance, which counts as a move of the plant
FRESH = 0.3  # the variance just after a result, as a share of that one gap later
OLDEST = 3.0  # it may always age to so many times that, even beyond the variance of all results
NOVELTY = 4.0  # sd beyond `FARTHEST`, at which a feature adds half of its share of the results' variance

# Tags are named as influences once this much of the blend is owed to them: at most so many, and none with
# less than this share of the largest effect.
TAGS_MATTER, INFLUENCES, LEAST_INFLUENCE = 0.25, 5, 0.25
