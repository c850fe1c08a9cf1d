# How badly can the design in an existing protocol do?
problem: logistic-design
title: The protocol's three doses
theta:
  mu: [-inf, inf]
  beta: [0, inf]
moments:
  E(mu): 50
  E(beta): 0.2
  SD(mu): [0, 3.5]
  SD(beta): [0, 0.14]
  P(beta <= 0.05): [0, 0.1] # a very flat curve is unlikely
risk: {criterion: D}
given:
  doses: [40, 50, 60]
  counts: [5, 4, 5]
expect:
  value: {near: -0.016213331, within: 4e-08}
  solution.counts: [5, 4, 5]
  solution.doses: {near: [40, 50, 60], within: 0.6}
