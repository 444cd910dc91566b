"""Books: many trades, with maturities of their own, valued on one set of paths.

The book's task is the *market*: the SDE and its discounting, up to the last maturity, with no
payoff. It is walked once. Trades with the same code are a *kind*, whose numbers are stacked so that
one compiled body values them in turn. A trade that looks at the path only on dates reads the states
that were recorded there. Any other is walked again on the same noise, as is one with a control.

`lowering` turns the user's list into the `Book` of `feature`. `trades` holds one lowered trade,
`valuing` values them on a block, and `method` gives each its control. `Book` extends the plain
`TradeList` of `valuing`, which is all that the last two need.
"""
