# Which polynomial, or sum of your own terms, keeps closest to a function over a whole region?
problem: approximation
title: A polynomial for the exponential

region:                     # one to three variables; {grid: [0, 1], points: 101} for a grid
  x: [0, 1]

function: exp(x)

basis:
  total_degree: 4           # or tensor_degree: 4, or terms: [1, x, sqrt(x)]

error: relative             # or absolute, or {weight: 1 + x}
