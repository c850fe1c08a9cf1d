# A nonlinear program: the smallest circle around a cardioid. Its radius is 3 sqrt(3) / 4.
problem: semi-infinite
title: The smallest circle around a curve
variables: {x: [-5, 5], y: [-5, 5], radius: [0, 10]}
region:
  t: [0, 2*pi]
minimize: radius
subject_to:
  - sqrt(((1 + cos(t))*cos(t) - x)^2 + ((1 + cos(t))*sin(t) - y)^2) <= radius
expect:
  value: {near: 1.2990382, within: 3e-06}
