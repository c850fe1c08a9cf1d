# Any decision whose loss is a formula: here, how much stock to order before demand is known.
problem: decision
title: Order quantity

let:                        # names for numbers and sub-formulas; try --set let.price=6
  cost: 2
  price: 5

theta:                      # what is unknown, and its range
  demand: [0, inf]

moments:                    # what is known of its distribution
  E(demand): 100
  SD(demand): 30

rule:                       # what you choose; {integers: [0, 400]} for whole numbers
  q: [0, 400]

risk: cost*q - price*min(q, demand)     # the loss, whose worst expectation is minimized

compare: {q: 100}           # adds the least and the greatest gain over this rule
