# Table 2 of Noubiap and Seidel (2001), row by row. Row 8 fixes the variances that row 4 only bounds.
problem: logistic-design
title: Table 2 of Noubiap and Seidel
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
  family: balanced
  max_doses: if(row == 7, 10, 12)   # the paper states no limit; these reproduce its rows
solver: {tolerance: 1e-7}
sweep:
  let.row: [1, 2, 3, 4, 5, 6, 7, 8]
expect:
  - value: {near: -0.0402742717, within: 9e-09}
    solution.counts: [1, 1]
  - value: {near: -0.0132109237, within: 3e-09}
    solution.counts: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
  - value: {near: -0.0344003242, within: 7e-09}
    solution.counts: [1, 1]
  - value: {near: -0.018231742, within: 4e-09}
    solution.counts: [1, 1, 1, 1]
  - value: {near: -0.0301308278, within: 7e-09}
    solution.counts: [1, 1, 1]
  - value: {near: -0.0153419639, within: 4e-09}
    solution.counts: [1, 1, 1, 1]
  - value: {near: -0.007516264, within: 2e-09}
    solution.counts: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
  - value: {near: -0.018231742, within: 4e-09}
    solution.counts: [1, 1, 1, 1]
