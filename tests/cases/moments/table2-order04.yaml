# Prekopa and Alexe (2003), Table 2, order 4, corrected: see docs/papers.md.
problem: moment-bound
theta:
  x: [-50, 50]
moments:
  power:
    - 5.0
    - 25.49897913083282046175916750339156475363
    - 132.4846869624923069263875125508734713045
    - 700.6038825922468789784120259102742860218
bound: E(u + u^2 + u^3)
let:
  u: 100 / (100 + x)
solver:
  tolerance: 1e-13
expect:
  min: {near: 2.723648951051396, within: 8e-15}
  max: {near: 2.72364913203185, within: 8e-15}
