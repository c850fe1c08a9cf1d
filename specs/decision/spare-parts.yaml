# A whole number of spares, when failures are Poisson at a rate that is only roughly known.
problem: decision
title: Spare parts
theta:
  rate: [0, 12]
moments:
  E(rate): [3, 4]
  E(rate^2): [0, 20]
rule:
  spares: {integers: [0, 25]}
risk: 40*spares + 2000*(1 - poisson_cdf(spares, rate))
expect:
  value: {near: 558.5302, within: 0.002}
  solution.rule.spares: 10
