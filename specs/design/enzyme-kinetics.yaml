# A locally D-optimal design for the Michaelis-Menten model. gmx solve --csv prints the run sheet.
problem: optimal-design
title: Substrate concentrations
region:
  x: [0, 100]
model:
  mean: vmax * x / (km + x)
theta: {vmax: 10, km: 25}   # best guesses
criterion: D
runs: 12
expect:
  value: {near: 7.330326, within: 2e-05}
