# Wu (1978), Example 3, corrected: see docs/papers.md.
problem: optimal-design
candidates:
  columns: [x1, x2]
  rows:
    - [-1, -2]
    - [-1, 1]
    - [1, -1]
    - [2, 2]
model:
  terms: [1, x1, x2]
criterion: D
expect:
  value: {near: -1.2165998428395588, within: 1e-11}
