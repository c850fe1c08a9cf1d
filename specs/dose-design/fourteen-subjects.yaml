problem: logistic-design
title: Doses for 14 subjects
theta:                      # P(response at dose x) = logistic(beta * (x - mu))
  mu: [-inf, inf]           # the median effective dose, in mg
  beta: [0, inf]            # the slope, per mg
moments:                    # all that is known of the prior
  E(mu): 50
  E(beta): 0.2
  Var(mu): [0, 12.5]
  Var(beta): [0, 0.02]
risk: {criterion: D}
rule: {family: equidistant, n: 14}
expect:
  value: {near: -0.018215197, within: 4e-08}
  solution.counts: [4, 3, 3, 4]
  solution.doses: {near: [41.22, 47.07, 52.93, 58.78], within: 0.6}
