# Free doses and weights, against the worst prior that has these moments.
problem: optimal-design
title: A Gamma-minimax dose design
region:
  x: [-4, 4]
model:
  family: binomial
  mean: logistic(beta * (x - mu))
theta:
  mu: [-1, 1]
  beta: [0.5, 2]
moments:
  E(mu): 0
  E(beta): 1
  Var(mu): [0, 0.5]
  Var(beta): [0, 0.3]
criterion: D
expect:
  value: {near: 3.5769727, within: 8e-06}
