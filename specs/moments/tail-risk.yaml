# Two moments allow a chance of 1/5 (Cantelli). Four say much more.
problem: moment-bound
title: The chance of a large loss
theta:
  loss: [0, inf]
moments:
  like: {gamma: [100/9, 9], order: 4}   # mean 100, standard deviation 30
bound: P(loss >= 160)
sense: max
expect:
  max: {near: 0.15417256, within: 4e-07}
  feasibility: interior
