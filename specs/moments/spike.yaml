# The peak at x = cos(x) is a billionth wide: too narrow for any grid. Without it the answer would be 1/8.
# gmx solve --prove shows that the bracket accounts for this peak, and that there is no other.
problem: moment-bound
title: A hidden spike
theta:
  x: [0, 1]
moments:
  E(x): 0.5
bound: E(x^2 / 4 + exp(-(1e9 * (x - cos(x)))^2))
sense: max
expect:
  max: {near: 0.7688977, within: 2e-06}
  feasibility: interior
