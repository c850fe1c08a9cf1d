# A system of 20 parts stops when 3 or more fail, and failures are not independent.
# S_k sums, over every set of k parts, the chance that all of them fail.
problem: moment-bound
title: System reliability
theta:
  failures: {integers: [0, 20]}
moments:
  binomial: [0.4, 0.11, 0.028, 0.007]   # S_1 to S_4
bound: P(failures >= 3)
expect:
  min: {near: 0.007, within: 2e-08}
  max: {near: 0.026354386, within: 6e-08}
  feasibility: interior
