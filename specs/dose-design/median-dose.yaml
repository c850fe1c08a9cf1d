# Only the median effective dose matters, so the risk is the variance of its estimate.
# That variance has no bound as the slope nears 0: the c criterion needs a bounded theta.
problem: logistic-design
title: Doses for estimating the ED50
theta:
  mu: [-1, 1]               # log dose
  beta: [0.5, 2]
moments:
  E(mu): 0
  E(beta): 1
  Var(mu): [0, 0.25]
  Var(beta): [0, 0.1]
risk:
  criterion: {c: [1, 0]}
rule:
  family: balanced          # equally spaced doses with equal numbers of subjects
  max_doses: 6
expect:
  value: {near: 10.184733, within: 3e-05}
  solution.counts: [1, 1, 1, 1, 1, 1]
  solution.doses: {near: [-2.193, -1.316, -0.439, 0.439, 1.316, 2.193], within: 0.03}
