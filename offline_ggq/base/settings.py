"""The settings that a statistician would ask about, each with its reason.

A number that one mechanism alone needs, such as a solver's tolerance, stands beside that mechanism.
docs/method.md gives the evidence for those that were tuned. The ones marked "stored" also shape
what a stored model answers, so changing them breaks the promise that its answers last.
"""

# ---- How much data is enough ----

# Stored. With fewer patients, an error that is clustered by patient is itself too unsure. It is
# also a common threshold for suppressing small cells in health statistics.
LEAST_PATIENTS = 10
# Stored. The usual size under which a mean is not trusted. Fewer rows are a list of states and no
# population, an action with fewer visits is marked down, and fewer patients get no simulator.
SMALL_SAMPLE = 30
# A coefficient that is not shrunk, or a share that is tested, needs this many rows.
ROWS_FOR_A_TERM = 20
# A share or a quantile of practice's choices is measured at about this many pairs of a visit and
# an action, which gives it to within a point or two.
PAIRS_MEASURED = 4_000

# ---- Positivity ----

# Stored. Practice almost never takes an action whose propensity is below this, and too low for the
# whole log to hold ten such visits.
RARE_PROPENSITY = 0.01
# An estimated propensity is raised to this, since a smaller one is too unsure to divide by.
LEAST_PROPENSITY = 0.005
# Stored. Where others were lost, one patient stands for at most this many.
MOST_WEIGHT = 10.0
# Stored. An average may lean on the model for this share of its states. Nearly every table has a
# few unusual patients, who should not cost it its interval.
MOST_UNSUPPORTED = 0.1

# ---- Intervals ----

# The errors of a shrunken Q believe its model, and are multiplied by this. Fitted on the panel.
CALIBRATION = 1.25
# An average undersmooths Q to this share of its penalty, since noise averages out and bias does
# not. With twenty curved confounders that halves the bias, and adds under 2% to the error.
Q_SHRINKAGE = 0.2
# The balancing weights are there to undo the bias of shrinkage, so they get only this share of it.
# With none, they would be wild in thin strata. Fixed starts can lie where the log is thin, and get
# the larger share. Tuned on SAVE and on diabetes.
WEIGHT_SHRINKAGE, WEIGHT_SHRINKAGE_IF_FIXED = 0.02, 0.1
# Each arm is credited with this many more events, as in the interval of Agresti and Coull (The
# American Statistician 52:119, 1998). An arm that happens to have none is then not certain.
ADDED_EVENTS = 2.0
# The folds of patients for cross-fitting. Each nuisance model then sees four fifths of them.
FOLDS = 5

# ---- When a check speaks ----

# The level of a test that the user asked for.
SIGNIFICANT = 0.05
# The level of each test behind a caution. There are seven, so 1% to 2% of sound cohorts get any.
CAUTION_LEVEL = 0.002
# Lags of the treatment or the reward take up most signs of a lasting confounder, and leave its
# bias. The signs that remain are then tested at this level.
LEVEL_BEHIND_LAGS = 0.02
# A caution on history also needs this correlation, since residualising can miss a weaker one. An
# earlier treatment and the date get the stricter limit, as they bias a contrast at first order.
LEAST_CORRELATION, LEAST_IF_DIRECT = 0.035, 0.02
# The level of a comparison with the observed curves, with Bonferroni's allowance within it.
CURVE_LEVEL = 0.005
# The level of the test that recorded propensities matter. What misleads is far beyond it.
HAUSMAN_LEVEL = 0.001
# A check with no formal test takes a difference of this many standard errors to be real, and a
# value that is this many standard deviations out to be wild.
BEYOND_NOISE = 3.0
# The same, where many comparisons are made: noise alone gives it in about 1 of 30,000.
FAR_BEYOND_NOISE = 4.0
# Under this share of the patients, or of a value, is too little to speak of...
NEGLIGIBLE_SHARE = 0.02
# ...and over this share is too much to pass over. Both are set by judgement.
NOTABLE_SHARE = 0.1

# ---- Caps on time and memory. A result says so when one binds. ----

# Work that makes many passes sees at most this many transitions, which keeps it to seconds.
MOST_SAMPLED = 300_000
# A tree is grown on about this many visits, spread evenly, which keeps it to about a second.
VISITS_FOR_A_TREE = 5_000
# The default fit's simulator learns from at most so many transitions. It is not used if more than
# so many columns change, since each needs a regression on all the others.
MOST_MODELLED, MOST_CHANGING = 60_000, 30
# A model file lists at most this many regions of a kind: the pairs of columns that have holes, or
# in a simulator the regions where an event is certain.
MOST_REGIONS = 20
# With up to this many values, a parameter for each costs about as much as a curve does. So this is
# also the number of bins for a measurement, and of the labels that get a flag each in the checks.
FEW_LABELS = 8
# Up to this many distinct values are taken one by one: as the cells of a table, as flags for trees,
# or, if they are times, as the stages of a trial. Set by judgement.
FEW_VALUES = 12
# In a simulator a column's commonest labels each get an input, and the others count as one.
MOST_SIMULATED_LABELS = 30
# In a regression they each get a parameter, up to this many. The time goes as their cube.
MOST_REGRESSED_LABELS = 1_200

# ---- Arithmetic ----

# Numbers that differ by less than this share of their scale differ only by rounding. It allows
# for single precision, and for a table that was written with seven digits.
ROUNDING = 1e-6
