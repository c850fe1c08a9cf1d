# Scarf's problem. In closed form, q = 100 + 15 (sqrt(3/2) - sqrt(2/3)) and the loss is 30 sqrt(6) - 300.
problem: decision
title: How much to order
let: {cost: 2, price: 5}    # try --set let.price=6
theta:
  demand: [0, inf]
moments:
  E(demand): 100
  SD(demand): 30
rule:
  q: [0, 400]
risk: cost*q - price*min(q, demand)
compare: {q: 100}
expect:
  value: {near: -226.51535, within: 0.0005}
  gain.min: {near: -12.24, within: 0.2}
  gain.max: {near: 16.6, within: 0.2}
  solution.rule.q: {near: 106.1, within: 2}
