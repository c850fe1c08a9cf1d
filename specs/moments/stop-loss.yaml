# The net premium for the part of a claim above the retention.
# Scarf's closed form for the greatest is (sqrt(30^2 + 20^2) - 20) / 2.
problem: moment-bound
title: A stop-loss premium
let: {retention: 120}
theta:
  claim: [0, inf]
moments:
  E(claim): 100
  SD(claim): 30
bound: E(max(claim - retention, 0))
expect:
  min: {near: 2.3e-13, within: 1e-12}
  max: {near: 8.027757, within: 2e-05}
  feasibility: interior
