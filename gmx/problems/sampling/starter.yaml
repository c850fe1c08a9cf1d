# How many items should be inspected from each lot, and when should the lot be accepted?
problem: sampling-plan
title: Incoming inspection

risk:
  model: binomial           # or hypergeometric (with lot_size), poisson,
                            # normal-known-sigma, normal-unknown-sigma
  break_even: 5%            # at this fraction nonconforming, accepting and rejecting cost the same
  item_cost: 1e-4           # of inspecting one item; accepting a wholly bad lot loses about 1
  # Or costs of your own, in place of those two:
  # accept_loss: 1000 * max(0, p - 0.05)
  # reject_loss: 1000 * max(0, 0.05 - p)
  # sampling_cost: 0.1 * n

moments:                    # what past lots say of p, the fraction nonconforming
  E(p): 4%
  SD(p): [0, 3%]
  # P(p <= 3%): [0.8, 1]
  # like: {data: lots.csv, column: p, order: 2}

compare: {n: 50, accept_number: 2}    # the plan in use today; or minimax

# rule: {max_n: 100, randomized: true}
