# One distribution to plan with, when each failure mode's share is known only within bounds.
problem: nominal-distribution
title: Shares of failure modes
outcomes:
  wear: [0.3, 0.6]
  corrosion: [0.1, 0.35]
  fatigue: [0.05, 0.25]
  misuse: [0, 0.2]
weights: {wear: 1, corrosion: 1, fatigue: 3, misuse: 1}   # an error in fatigue counts three times
expect:
  value: {near: 0.3, within: 7e-07}
  solution.probabilities: {near: [0.51, 0.23, 0.15, 0.11], within: 0.006}
