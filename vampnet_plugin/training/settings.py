"""The tuned numbers of training, each with its reason.

The heading of each group names the benchmarks that hold its numbers. After a change, run those with
``python -m benchmarks NAME``. The numbers that a user may change are the fields of ``recipes.Recipe``.
"""

# Guards against rounding. They are not tuned.
EPSILON = 1e-6  # deeptime takes a smaller variance for zero
TINY = 1e-12  # added to a denominator that can vanish
MIN_PAIRS, MIN_PAIRS_PER_STATE = 20, 5  # fewer pairs give no usable covariances

# Sample sizes, in pairs. Larger ones cost time and gain nothing in `success`, `truth` and `unseen`.
POOL_PAIRS = 400_000  # all that training ever draws from
VALIDATION_PAIRS = 12_000  # are scored at every check
MONITOR_PAIRS = 1024  # training pairs scored at every check; they are drawn by importance, so few suffice
UNIFORM_MONITOR_PAIRS = 25_000  # the same without importance sampling
SCREENING_PAIRS = 200_000  # weak memory shows only in many pairs
SCREENING_VALUES = 7_000_000  # that sample shrinks as frames get wider, down to the next
LINEAR_PAIRS = 50_000  # for correlation times and linear models; in fewer, a rare feature looks slow by chance
EXPLORE_PAIRS = 100_000  # for exploring, and for the covariances behind the importance of pairs
SOLVE_PAIRS = 60_000  # for the slowest combinations of a fixed basis; a 1 % state needs this many
STATE_PAIRS = 8192  # are cut into states after exploring; they are drawn by importance
LINEAR_STATE_PAIRS = 20_000  # are cut into states along linear coordinates; they are spread evenly
RIDGE_PAIRS = 4096  # give the fluxes that shape the state ridge
MATCHING_PAIRS = 20_000  # map one network's states onto another's
IMITATION_FRAMES = 16_384  # in which one network learns another's outputs
TRIAL_FRAMES = 64  # show whether a user's lobe gives probabilities
PRODUCT_PAIRS, CENTRE_PAIRS = 10_000, 256  # standardise a product, and centre a basis roughly
LONGEST_RUN, FEWEST_RUNS = 8, 2000  # a sample takes neighbouring pairs, which share frames, but from many places
NARROW_FEATURES, SMALLEST_SAMPLE_SHARE = 256, 1 / 3  # samples of wider frames shrink in proportion, down to this share

# Time and memory: `speed_ala2`, `speed_ntl9`, `scaling` and `out_of_core`.
ONE_THREAD_FEATURES = 128  # a narrower network's operations are too short to share between threads
RESIDENT_BYTES = 64 * 2**20  # smaller data is standardised once, and not batch by batch
NARROWED_ALLOWANCE = 3  # times those bytes if only some features are kept, since picking them out is slow
KEPT_MEMBERSHIP_BYTES = 64 * 2**20  # plus a quarter of the input; more memberships are computed again when needed
CHUNK_ROWS = 4096  # the hidden units of so many frames stay in the processor's cache
CHUNK_VALUES = 2**18  # and so do this many inputs
FEWEST_SUMMED_ROWS, FEWEST_MULTIPLIED_ROWS = 16, 256  # sums need the cache, but matrix products need long chunks
WORKER_START_SECONDS = 4.0  # most of which a new process spends on importing torch
MOST_FEATURES, KEPT_FEATURES = 8192, 1024  # so many features describe one molecule many times over, so few are kept
MAX_COLUMNS = 1024  # covariance matrices cover at most this many inputs
BATCH_LIMITS = ((16_384, 96), (2048, 256))  # from so many features on, a batch has at most so many pairs

# Screening the features: `truth` and `little_data`.
SINGLE_SIGMAS = 4.5  # an autocorrelation of so many standard errors is no chance among thousands of features
PRODUCT_SIGMAS = 6.0  # the same among a million products
WEAK_MEMORY = 0.2  # a feature with a larger autocorrelation shows its process without the help of products
MAX_PRODUCTS = 16  # each product is one more input to overfit
SMALLEST_PRODUCT_SPREAD = 0.05  # a nearly constant product is not magnified further
SMALLEST_SCREENED_VARIANCE = 1e-3  # a nearly constant magnitude or product has no autocorrelation to speak of
SMALLEST_MEMORY = 0.1  # no input counts as having less, relative to the best, unless many without memory share 1.0
GAIN_EXPONENT = 0.25  # an input's gain is this power of its relative memory, which quietens but does not silence it

# The noise on the inputs, and whether data is undersampled: `unseen`, `little_data`, `binding` and `memory`.
WINDOW_LAGS = 20  # memory beyond so many lags hardly changes what a network can memorise
FEWEST_WINDOWS = 200  # give a correlation time to about a tenth
HEAVY_MULTIPLE = 30  # of the sampling error; weak traces in 200 features want about that much noise
MAX_NOISE = 1e4  # drowns an input, yet leaves float32 its digits
ROUNDING_RIDGE = 1e-4  # covers the rounding of covariances in float32
EXTRA_TRIALS, POWER_ITERATIONS = 10, 6  # of a randomised SVD; slow processes have close singular values
CLEAR_GAIN = 0.01  # in held-out VAMP-2; for less, the noise does not depend on the units of the features
SAMPLED_RUN = 4  # a sample takes its pairs in runs of about so many lags
MOST_EXCESS = 4.0  # bounds overfitting per input and independent frame; real overfitting reached 1.5
NOISE_FACTORS = (0.25, 2.0)  # bound the effect of optimism; a network overfits even where a linear model does not
UNDERSAMPLED_EXCESS = 0.15  # a linear model that overrates a timescale by this share shows that data is undersampled
MOST_LOAD = 1.0  # so does this many inputs per independent frame; the two signs add up

# Holding data out: `success`, `coverage` and `memory`.
FEWEST_BLOCKS, USUAL_BLOCKS, MOST_BLOCKS = 5, 50, 200  # a held-out tenth of 50 blocks can span the states
SHORTEST_BLOCK_LAGS = 20  # shorter blocks lose many pairs at their cuts, and resemble their neighbours
LONG_BLOCK_LAGS, LONG_BLOCK_FRAMES = 200, 1000  # more blocks than usual must be at least this long
# No benchmark visits a state only once, so a test holds these two: `test_the_only_visit_to_a_state_is_never_held_out`.
ISOLATED, ISOLATED_SHARE = 3.0, 0.1  # at most this share of blocks, so many median distances from all others, is kept
PROFILE_FRAMES, PROFILE_VALUES = (50, 250), 50_000  # describe a block; the frames are fewer where they are wide
N_FOLDS = 5  # each network sees four fifths of the data, and the verdict costs five fits
LEAST_EXPLAINED = 0.5  # of each state's variance, or a network is not averaged: it could outvote that state
HELD_OUT_SAMPLES = 200  # bootstrap samples of the held-out timescales, as many as for the trained ones

# The network and its first layer: `ablation`, `unseen` and `truth`.
WIDTH, UNITS_PER_STATE = 32, 3  # a hidden layer has the larger of these widths; wider ones memorise more
TOTAL_VARIANCE = 16.0  # of all whitened inputs, so that hundreds of them do not drown the slow coordinates
WHITENING_RIDGE = 0.1  # directions of less variance are not blown up
MAIN_DIRECTIONS = 64  # of many inputs, only these are whitened together; a protein's further ones are all alike
FEW_INPUTS = 3 * MAIN_DIRECTIONS  # a whole matrix over so many costs no more than two narrow ones

# Exploring and the scout: `truth` and `ablation`.
SPARE_OUTPUTS = 5  # let a process grow that is not yet among the slowest
HEAD_RIDGE = 1e-2  # a last layer with huge weights would magnify each later step
BASIS_CUTOFF = 0.01  # times a basis's ridge; directions of less variance hold only rounding errors
EXPLORE_RATE = 2.0  # times the recipe's learning rate; exploring need not be precise
WARM_UP = 20  # steps over which that rate rises, so that Adam's first jolts spare a process that is still weak
EXPLORE_MIN_GAIN = 0.01  # in VAMP-2; exploring ends once it gains less
EXPLORE_TRAIN_SHARE = 0.03  # just enough to judge a state that validation lacks; more would reward memorised frames
SCOUTED_PATIENCE = 4  # checks; a process that the scout has found grows slowly at first
HARMLESS_LOSS = 0.01  # in VAMP-2; inputs without memory are cut off if that costs less
FOUND = 0.2  # a smaller singular value leaves room for a process that was overlooked
MIN_LEAD = 0.08  # the scout's singular value must exceed the network's by this much
CHANCE_FACTOR = 2.2  # the largest singular value of pure noise is 2 sqrt(functions / pairs)
MIN_T_STATISTIC = 8.0  # a find thus needs about 64 pairs, and not a few outliers
SCOUT_RIDGE = 1e-3  # its basis functions overlap heavily
ALL_COMPONENTS, MAIN_COMPONENTS = 16, 10  # up to 16 features are covered whole; quadratic terms grow as the square
N_LEADS = 4  # further directions, along which the processes found so far change
N_LANDMARKS = 64  # enough for one to land in a 1 % state
BUMP_SHARPNESS, BUMP_HEIGHT = 4.0, 5.0  # a bump reaches about its neighbours, and has about unit variance
BUMP_FLOOR = -20.0  # on its logarithm; this keeps slow denormal numbers out of the covariances
SMALLEST_SPREAD, LARGEST_COMPONENT = 0.03, 6.0  # keep flat directions and outliers from ruling the quadratic terms
SCOUT_FRAMES, SCOUT_VALUES = (200, 4000), 4_000_000  # place the basis; the frames are fewer where they are wide

# Cutting slow coordinates into states: `success` and `paper_claims`.
STARTS, ROTATIONS = 12, 10  # a single start may spend a state on stray frames; most settle in a few rotations
CUT_PAIRS_PER_STATE = 100  # the starts are compared on so few, since pairs drawn by importance hold every state
UNIT_RIDGE = 1e-3  # on the fit of the last layer, for the same reason as HEAD_RIDGE
ROUGH_SHARPNESS = 0.5  # times the recipe's, where untrained units draw boundaries whose accidents must not freeze
SUB_BASIN_INPUTS = 128  # are searched for sub-basins, which only fill spare states
SUB_BASIN_RIDGE = 0.03  # the few frames of one state correlate by chance along directions of little variance

# The objective: `success`, `binding` and `ablation`.
LOGDET_MARGIN = 1e-3  # bounds the log-determinant where a singular value reaches one
FEW_VISITS = 50  # the state ridge fades once every state has more visits, since it also shortens timescales
SMALLEST_FLUX = 1e-9  # a share of the pairs; it joins states that the data leaves apart

# The loop: `success`, `truth`, `unseen`, `binding` and `ablation`.
CHECK_EVERY = 20  # steps; a check costs about as much as five
COLLAPSE = 0.5  # losing this share of the best score counts as divergence,
SMALLEST_COLLAPSE = 0.25  # unless the score was so low that chance explains the loss
WARM_RATE = 0.5  # times the recipe's learning rate, after a warm start
MAX_CUTS = 2  # of the learning rate, where no cool-down follows
MIN_GAIN, UNVALIDATED_MIN_GAIN = 0.005, 0.02  # small gains that no validation checks are mostly memorised
RESAMPLE_STEPS = 400  # until the importance of pairs is renewed; it doubles each time, so the passes stay few
IMITATION_STEPS = 250  # bring a network close enough for the objective to take over
IMITATION_MIN_GAIN = 1e-4
IMITATION_CHECK_EVERY, IMITATION_WATCHED = 40, 2048  # steps and frames; a squared error needs little watching
HEAVY_NOISE = 0.25  # noise of this variance stalls the score early, so it doubles the cool-down
UNDERSAMPLED_BATCHES = 2  # times the default size; they average out the noise, which would make seeds disagree
