# Prior knowledge as a probability: at least four lots in five are at most 3% nonconforming.
problem: sampling-plan
title: Lots of 1,000, costs in money
risk:
  model: hypergeometric
  lot_size: 1000
  accept_loss: 5000 * max(0, p - 5%)
  reject_loss: 5000 * max(0, 5% - p)
  sampling_cost: 0.1 * n
moments:
  P(p <= 3%): [0.8, 1]
expect:
  value: {near: 20.467428, within: 5e-05}
  solution.action: sample
  solution.n: 90
  solution.accept_number: 5
