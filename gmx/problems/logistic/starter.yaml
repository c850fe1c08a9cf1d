# Which doses should a dose-response study use, when little is known of the curve?
# The chance of a response at dose x is 1 / (1 + exp(-beta * (x - mu))).
problem: logistic-design
title: Doses for 14 animals

theta:                      # where the parameters can lie
  mu: [-inf, inf]           # the median effective dose, in mg
  beta: [0, inf]            # the slope, per mg

moments:                    # what is known of them: a number, or [low, high]
  E(mu): 50
  E(beta): 0.2
  Var(mu): [0, 12.5]
  Var(beta): [0, 0.02]

risk:
  criterion: D              # both parameters; {c: [1, 0]} is the variance of mu alone

rule:
  family: equidistant       # or symmetric, or balanced with max_doses in place of n
  n: 14                     # subjects

# To score a design of your own, replace rule with:
# given: {doses: [42, 50, 58], counts: [5, 4, 5]}
