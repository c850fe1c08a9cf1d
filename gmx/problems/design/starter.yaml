# Where should an experiment measure, and how often, to estimate a model best?
problem: optimal-design
title: Substrate concentrations for an enzyme assay

region:                     # the factors; or candidates: runs.csv
  x: [0, 100]

model:                      # or polynomial: 2, or terms: [1, x, x^2]
  mean: vmax * x / (km + x)
  family: normal            # or binomial, or poisson

theta:                      # best guesses give a local design; ranges a minimax one
  vmax: 10
  km: 25
# For a Bayesian design, move a parameter to:
# prior: {km: {uniform: [10, 40]}}

criterion: D                # or A, E, I, {c: km}, {Ds: [km]}, {phi: 2}, {L: [[1, 0], [0, 2]]}

runs: 12                    # gmx solve --csv prints the run sheet
