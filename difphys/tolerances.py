"""Every tolerance, as the power to which the rounding unit is raised: `eps**SOLVED`.

So each follows the precision of the arrays at hand. The comments are for double precision.
"""

SQUARED_RANK = 1.2  # 2e-19: an eigenvalue of J'J that is zero, where J is known to `SOLVED`
LAST_DIGITS = 0.9  # 8e-15: a backward error that no step can lower
BACKWARD_STABLE = 0.85  # 5e-14: one that rounding explains; its reciprocal is a singular condition
RANK = 0.8  # 3e-13: a singular value that is zero, beside the largest
NEGLIGIBLE = 0.75  # 2e-12: what linear solves aim at, and a step or a gain that ends a fit
NOISE = 0.7  # 1e-11: the rounding error of an objective, which sums many terms
ITERATION = 2 / 3  # 4e-11: what Newton's method and plain CG aim at
MARGIN = 0.65  # 7e-11: by which an objective must be lower to refute an answer
SOLVED = 0.6  # 4e-10: the largest backward error of a solve that has succeeded
FEASIBLE = 0.55  # 2e-9: by which equations and bounds may be violated
HALF_DIGITS = 0.5  # 1e-8: by which two routes to one number may differ
SLIGHT = 0.4  # 5e-7: a step or a gain that may end a fit if nothing better is found
PIVOT = 0.35  # 3e-6: a pivot that may be what rounding has left of a zero
KKT = 1 / 3  # 6e-6: what the all-at-once method aims at
ROUGH = 0.3  # 2e-5: the accuracy of a parameter, which is the root of that of the objective
FAINT = 0.25  # 1e-4: a change that is small, and still far above rounding
COARSE = 0.2  # 7e-4: a share that only has to be well below one
