# Prekopa and Alexe (2003), Table 1, order 3, corrected: see docs/papers.md.
problem: moment-bound
theta:
  x: [-50, 50]
moments:
  power:
    - 5.0
    - 25.49897913083282046175916750339156475363
    - 132.4846869624923069263875125508734713045
bound: E(u + u^2 + u^3)
let:
  u: 51 / (51 + x)
solver:
  tolerance: 1e-13
expect:
  min: {near: 2.496724030828422, within: 8e-15}
  max: {near: 12.538462700468154, within: 8e-15}
