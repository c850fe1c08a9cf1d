# Scheffe's quadratic model for a blend of three components, none above 80%.
problem: optimal-design
title: A blend of three
region: {a: [0, 0.8], b: [0, 0.8], c: [0, 0.8]}
where:
  - a + b + c == 1
model:
  terms: [a, b, c, a*b, a*c, b*c]
criterion: D
expect:
  value: {near: 22.494449, within: 5e-05}
