# The estimate a + b*i of a proportion from i successes in 10 trials, under squared error.
# In closed form the risk is 0.21 / (1 + sqrt(10))^2.
problem: decision
title: A Gamma-minimax estimator
theta:
  p: [0, 1]
moments:
  E(p): 0.3
rule:
  a: [-1, 1]
  b: [-1, 1]
risk: sum(binom_pmf(i, 10, p) * (a + b*i - p)^2, i, 0, 10)
expect:
  value: {near: 0.012121523, within: 3e-08}
  solution.rule.a: {near: 0.07208, within: 0.0008}
  solution.rule.b: {near: 0.07597, within: 0.0008}
