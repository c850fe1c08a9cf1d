# With no moments, every prior on the rectangle counts: this is plain minimax.
problem: logistic-design
title: Minimax doses on a rectangle
theta:
  mu: [-1, 1]
  beta: [1, 2]
risk: {criterion: D}
rule: {family: balanced, max_doses: 8}
expect:
  value: {near: -0.026569679, within: 6e-08}
  solution.counts: [1, 1, 1]
  solution.doses: {near: [-1.496, 0, 1.496], within: 0.02}
