# Each item is measured against an upper limit U, and the spread is estimated from the sample.
problem: sampling-plan
title: Inspection by variables
risk:
  model: normal-unknown-sigma
  break_even: 5%
  item_cost: 1e-4
moments:
  E(p): [4%, 5%]
  E(p^2): [0, 0.003]
compare: minimax            # what is that knowledge worth?
expect:
  value: {near: 0.007833787, within: 2e-08}
  gain.min: {near: -0.000686, within: 2e-05}
  gain.max: {near: 0.00122, within: 2e-05}
  solution.action: sample
  solution.n: 25
  solution.k: {near: 1.645, within: 0.02}
