# Example 4.1 of Reemtsen (1991), on the whole box and not only on the paper's grid.
problem: approximation
title: A surface by a quartic
region:
  x1: [0, 1]
  x2: [1, 2.5]
function: log(x1 + x2) * sin(x1)
basis:
  total_degree: 4
expect:
  value: {near: 0.0006961856, within: 2e-09}
