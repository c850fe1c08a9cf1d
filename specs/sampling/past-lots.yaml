# The mean and variance of the fraction nonconforming come from the records of past lots (made-up data).
problem: sampling-plan
title: Incoming inspection, from past lots
risk:
  model: binomial
  break_even: 5%            # at this fraction nonconforming, accepting and rejecting cost the same
  item_cost: 1e-4
moments:
  like: {data: lots.csv, column: p, order: 2}
compare: {n: 50, accept_number: 2}      # the plan in use today
expect:
  value: {near: 0.007969792, within: 2e-08}
  gain.min: {near: 0.001031, within: 5e-05}
  gain.max: {near: 0.004434, within: 5e-05}
  solution.action: sample
  solution.n: 20
  solution.accept_number: 1
