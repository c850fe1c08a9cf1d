# Twelve runs from a list of the settings that the plant allows (made-up data).
problem: optimal-design
title: A response surface on allowed settings
candidates: settings.csv
model:
  polynomial: 2
criterion: I                # the mean variance of a prediction
runs: 12
expect:
  value: {near: 4.6132964, within: 1e-05}
