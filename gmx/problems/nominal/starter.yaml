# Which single distribution is safest to use, when each probability is known only within bounds?
problem: nominal-distribution
title: Tomorrow's weather

outcomes:                   # [low, high] or a number; or a CSV file with name, low, high, weight
  dry: [0.1, 0.7]
  rain: [0.1, 0.4]
  snow: [0.1, 0.3]
  fog: [0.1, 0.3]

# weights: {dry: 1, rain: 1, snow: 3, fog: 1}     # an error in snow would count three times

select: centroid            # of all the optimal distributions; or any, which is quicker
