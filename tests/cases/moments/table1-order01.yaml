# Prekopa and Alexe (2003), Table 1, order 1, corrected: see docs/papers.md.
problem: moment-bound
theta:
  x: [-50, 50]
moments:
  power:
    - 5.0
bound: E(u + u^2 + u^3)
let:
  u: 51 / (51 + x)
solver:
  tolerance: 1e-13
expect:
  min: {near: 2.4954616891399417, within: 2e-11}
  max: {near: 60886.83877138817, within: 2e-11}
