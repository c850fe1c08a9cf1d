# Table 1 of Noubiap and Seidel (2001), row by row. Row 8 fixes the variances that row 4 only bounds.
problem: logistic-design
title: Table 1 of Noubiap and Seidel
let:
  row: 4
  var_mu: if(row <= 2, 0.1, if(5 <= row <= 7, 1, 0.5))
  var_beta: if(row == 2 or row == 7, 1, if(row == 1 or row == 3 or row == 5, 0.1, 0.5))
theta:
  mu: [-inf, inf]
  beta: [0, inf]
moments:
  E(mu): 0
  E(beta): 1
  Var(mu): [(row == 8) * var_mu, var_mu]
  Var(beta): [(row == 8) * var_beta, var_beta]
risk: {criterion: D}
rule:
  family: equidistant
  n: 14
solver: {tolerance: 1e-7}
sweep:
  let.row: [1, 2, 3, 4, 5, 6, 7, 8]
expect:
  - value: {near: -0.0402742718, within: 9e-09}
    solution.counts: [7, 7]
  - value: {near: -0.0132190712, within: 3e-09}
    solution.counts: [1, 2, 1, 2, 1, 1, 2, 1, 2, 1]
  - value: {near: -0.0346993505, within: 7e-09}
    solution.counts: [6, 2, 6]
  - value: {near: -0.0182151936, within: 4e-09}
    solution.counts: [4, 3, 3, 4]
  - value: {near: -0.030472203, within: 7e-09}
    solution.counts: [4, 1, 1, 2, 1, 1, 4]
  - value: {near: -0.0154222849, within: 4e-09}
    solution.counts: [2, 1, 1, 2, 2, 2, 1, 1, 2]
  - value: {near: -0.0077706994, within: 2e-09}
    solution.counts: [2, 2, 3, 3, 2, 2]
  - value: {near: -0.0182151934, within: 4e-09}
    solution.counts: [4, 3, 3, 4]
