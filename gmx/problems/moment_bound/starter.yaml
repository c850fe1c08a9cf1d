# How large can a probability or an expectation be, given only a few moments?
problem: moment-bound
title: The chance of a large loss

theta:                      # the variable and its range; or {integers: [0, 20]}, {values: [1, 2, 5]}
  loss: [0, inf]

moments:                    # each a number, or [low, high]
  E(loss): 100
  SD(loss): 30
  # power: [100, 10900]     # the same, as E(loss) and E(loss^2)

bound: P(loss >= 160)       # or any E(formula), such as E(max(loss - 120, 0))
sense: both                 # or min, or max
