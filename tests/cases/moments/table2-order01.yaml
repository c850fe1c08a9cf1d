# Prekopa and Alexe (2003), Table 2, order 1, corrected: see docs/papers.md.
problem: moment-bound
theta:
  x: [-50, 50]
moments:
  power:
    - 5.0
bound: E(u + u^2 + u^3)
let:
  u: 100 / (100 + x)
solver:
  tolerance: 1e-13
expect:
  min: {near: 2.7232480293704784, within: 8e-15}
  max: {near: 7.074074074074074, within: 8e-15}
