# Optimize a few variables under constraints that must hold at every point of a region.
problem: semi-infinite
title: The parabola of least area above the tangent

variables:                  # what you choose
  a: [-inf, inf]
  b: [-inf, inf]
  c: [-inf, inf]

region:                     # the index set: one to three axes
  t: [0, 1]

minimize: a + b/2 + c/3     # or maximize; the formulas need not be linear

subject_to:                 # each holds at every t
  - a + b*t + c*t^2 >= tan(t)
