"""The planner's constants, each with its reason. docs/evidence/race.md measures their use.

Distances are in the unit cube. A block is one step more than there are variables, which is as many
as a slope needs. The typical gap is the median distance of the values from the best.
"""

# The start design
START_SIZE = 10  # the paper's
START_PER_VARIABLE = 5  # one variable needs fewer
HYPERCUBES = 20  # the best of more is hardly more even
LARGEST_IMPROVED = 300  # a larger design is even enough by chance, and too costly to improve
SUPPORT_SAMPLE, SUPPORT_SWEEPS = 1000, 3  # enough to outline a region, and for the points to settle
MAX_TPLHD_POINTS = 2**20  # it builds at least 2**d points, and more than these would fill memory

# The shape of a run
LONG_RUN = 12  # points for each variable and output; in a shorter run no second model could pay
LEAST_DIMENSION = 4  # a model of fewer variables needs as many points
CLOSING_SHARE = 0.15  # of the budget: those last steps polish the best point
UNBUDGETED_BLOCKS = 20  # a run with no budget may be stopped at any time, so it closes this often
OPTIMUM_EVERY = 3  # steps; KGCP never samples a gain that it is sure of
BOUNDS_EVERY = 5  # steps, between looks at whether the best design presses on a bound

# The climbs
QUICK_CALLS, QUICK_TOLERANCE = 12, 1e-2  # a logarithm within 0.01 of its peak is as good a point
GLOBAL_TOLERANCE = 1e-3  # on the model of all points, a closer climb gains more than it costs
OPTIMUM_STARTS = 3  # the best points; the mean's optimum is seldom far from all of them
CROWDED = 1e-4  # a policy's peak this near a known point only polishes, as the optimum does better

# Failures
SUSPECT_REACH = 2.0  # times as far as the nearest failure, a suspect still keeps a point off

# Whole responses
MOST_SINGLE_OUTPUTS = 8  # more numbers than this share one model, since each would cost a fit
OUTPUT_MEMBERS = 10  # of an ensemble; each has a mean for every element, and a pair of draws
MOST_DRAWS, MARGIN_DRAWS = 256, 8  # for a prediction's deviation, and for that of a margin
EXCESS_SOFTNESS = 1e-3  # of the typical gap: sharp, yet ranking hopeless points
LEAST_CHANCE = 1e-100  # of being feasible, which keeps its logarithm finite

# The model's optimum
KEPT_DEVIATIONS = 0.75  # by which the optimum keeps within a limit; a mean alone ends just outside
NEAR_MISS = 0.5  # deviations; a solver's end that falls so far short of that still counts
GAUSS_NEWTON_CALLS = 20  # it converges within ten, or else is far from the data
POLISHING = 1e-2  # with another result this near the best, the optimum has every turn
RIVAL_STARTS, RIVAL_POOL = 2, 20  # descents to other basins in a step, from so many candidates
DISCRETE_STARTS, HOPPED_ROUNDS = 4, 4  # each neighbouring choice needs an SQP of its own

# Completing a design over cases, or under tolerances
FIRST_ANSWER = 0.25  # of the usual interval, for which a run with no answer searches first
FINAL_DEVIATIONS = 1.5  # within each limit, since a design that breaks one wastes its runs
REHEARSAL, LEAST_REHEARSAL = 0.5, 3  # of the cases, and runs: few cases are ever near a limit
ROUNDINGS, FINALISTS = 8, 6  # ways to write the optimum, and designs that are compared in full
SPREAD_POINTS = 40  # results are enough to show how far a margin varies
GAIN_PER_RUN = 1e-6  # of the typical gap

# A calibration's intervals
SAMPLED_SHARE, POLISHING_STEPS = 0.4, 2  # of a run, which go to them at the least; but for the last
SETTLED = 1.0  # of log-likelihood: a fit that can gain less is well within its intervals
PLANNING_SAMPLES = 400  # enough to outline them

# The log scale
WIDE_RATIO = 10.0  # within a decade, a logarithm is nearly linear
LOG_MARGIN = 2.0  # of log-likelihood, so that chance does not overrule the user's scale
LOG_GROWTH = 1.25  # of the run between comparisons, each of which costs a fit

# Idle variables
SCREENED_VARIABLES = range(3, 31)  # screening costs d² likelihoods, and two variables gain little
SCREENED_POINTS, SCREEN_GROWTH = 350, 1.15  # for that cost too: until when, and how often
SUSPICION = 4.0  # the log-likelihood that dropping the suspects must gain, to be worth a probe
PROBE_SHIFT = 2**0.5 - 1  # far, and irrational, so that no period divides it
PROBE_RADIUS = 1e-3  # a probe is known again within this distance, even if it came back rounded
PROBE_ROOM = 10  # with fewer steps left, a probe cannot pay
NO_EFFECT = 1e-12  # of the typical gap: a change that is only rounding
WEAK_EFFECT = 1e-2  # of it: weak variables would be suspected again and again, so probing ends
FAILED_PROBES = 3  # each has cost an evaluation, so probing then ends
REPROBE_GROWTH = 1.5  # of the run, since held variables may matter where it has got to

# The coarse model. Spacings are shares of the cube's diagonal.
COARSE_SHARE = 0.6  # of a long run, at its beginning: a rugged function needs that many
FIRST_SPACING, LAST_SPACING = 0.08, 0.015  # shrinking over that share, from the large shape inwards
RESTART_SPACING = 0.05  # at any later time, it is between the two
COARSE_NUGGET = 0.3  # a larger one calls everything noise, and a fit seldom finds its way back
COARSE_LENGTHSCALE = 0.02  # a shorter one would model the detail that the nugget is for
SMOOTH_NUGGET, SMOOTH_BLOCKS = 5e-3, 3  # with less noise in more points, the function is smooth

# Restarts
PATIENCE = 2  # blocks, so that the best point has a local and a global one in which to move
STALLED = 1e-2  # a best point that moves less has found its basin
CONVERGED = 1e-5  # one that moves less is done, even if no other basin is known
FLAT_FLOOR = 0.1  # of the curvature further off; stalls in a valley are below it, in a dent above
RESTART_BLOCKS = 3  # of coarse search, to find another basin; with fewer left there is no restart
BASIN_CHECK_EVERY = 3  # steps, since each check for a known basin costs a fit of all the points
BASIN_RADIUS = 0.05  # a basin is at least this wide, however rugged the model is
HILL_STOPS, HILL_HEIGHT = 8, 1e-6  # where a hill is looked for on a line; a lower one is rounding

# The local model
LOCAL_POINTS, FEWEST_LOCAL_POINTS = 6, 4  # for each variable: enough to show a valley's axes
LARGEST_LOCAL_PART = 2 / 3  # of all the points, or it would not be local
SHORTEST_BLOCK = 5  # steps; fewer say too little of what a model earns
FRAME_RADIUS = 3.0  # root-mean-square offsets, which leaves room to step past the points
THINNEST_EDGE = 1e-5  # of the longest, since points on a bound have no spread across it

# The final model
TOLERATED_MISS = 5e-6  # of the values' range, since a run crowds its points more than a design
UNWARPED_GAIN = 10.0  # in accuracy on the poor values, for which it gives up the warp
